"""The class that users build operators from."""

from collections.abc import Callable

from torch import Tensor

from torchlr.core.checks import as_shape


class LinearOperator:
    """A linear map from an (n1, n2) matrix X to m measurements.

    Pass the two functions, or subclass and override `forward` and `adjoint`. The solvers work on the factors of X:
    override `measure`, `adjoint_right` and `adjoint_left` as well, or instead, and X is never formed.

    Args:
        forward: maps X (n1, n2) to measurements (m,).
        adjoint: maps measurements (m,) to a matrix (n1, n2).
        shape: (n1, n2).
        normal: maps X to `adjoint(forward(X))`, where there is a faster way, such as a convolution for a non-uniform
            FFT. The conjugate gradient steps then use it alone, unless the measurements have different variances.
        batched: the methods accept one leading dimension. Otherwise they are called once for each problem.
    """

    shape: tuple[int, int]
    batched = False

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor] | None = None,
        adjoint: Callable[[Tensor], Tensor] | None = None,
        shape: tuple[int, int] | None = None,
        *,
        normal: Callable[[Tensor], Tensor] | None = None,
        batched: bool = False,
    ) -> None:
        super().__init__()
        for name, function in (("forward", forward), ("adjoint", adjoint), ("normal", normal)):
            if function is not None:
                if not callable(function):
                    raise TypeError(f"{name} must be a function, but is {function!r}")
                setattr(self, name, function)
        if shape is not None:
            self.shape = as_shape(shape)
        if batched:
            self.batched = True

    def forward(self, X: Tensor) -> Tensor:
        """A(X)."""
        raise TypeError(f"this {type(self).__name__} has no forward: pass forward= or override the method")

    def adjoint(self, v: Tensor) -> Tensor:
        """A*(v), an (n1, n2) matrix."""
        raise TypeError(f"this {type(self).__name__} has no adjoint: pass adjoint= or override the method")

    def normal(self, X: Tensor) -> Tensor:
        """A*(A(X))."""
        return self.adjoint(self.forward(X))

    def measure(self, left: Tensor, right: Tensor) -> Tensor:
        """A(left @ right), for left (n1, r) and right (r, n2)."""
        return self.forward(left @ right)

    def adjoint_right(self, v: Tensor, right: Tensor) -> Tensor:
        """A*(v) @ right^H, of shape (n1, r)."""
        return self.adjoint(v) @ right.mH

    def adjoint_left(self, v: Tensor, left: Tensor) -> Tensor:
        """left^H @ A*(v), of shape (r, n2)."""
        return left.mH @ self.adjoint(v)
