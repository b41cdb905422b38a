"""The loops that Numba compiles. All but `arguments` import it, so they are imported where they are first needed."""
