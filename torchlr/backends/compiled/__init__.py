"""Compiled CPU loops. The modules that hold loops import Numba, so the others import them only when they run one."""


def can_compile() -> bool:
    """Whether Numba is switched on. Under NUMBA_DISABLE_JIT the kernels cannot run, as they hold machine code."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
