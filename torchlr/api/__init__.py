"""The entry points, and the path from their arguments to a result."""
