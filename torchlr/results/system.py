"""The linear system that `identify` returns."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, broadcast, check_finite
from torchlr.core.precision import eager_methods
from torchlr.labelled.labels import Axis
from torchlr.labelled.records import record_input
from torchlr.series.systems.states import least_squares, observability, response


def as_channels(value: Any, name: str) -> Tensor:
    """Real signals (..., channels, N); one dimension alone is a single channel."""
    signals = as_tensor(value, name)
    if signals.is_complex():
        raise TypeError(f"{name} is complex, but the system is real; pass the real and imaginary parts as two channels")
    if signals.ndim == 0 or signals.numel() == 0:
        raise ValueError(f"{name} must have shape (..., channels, N), but has shape {tuple(signals.shape)}")
    return signals[None] if signals.ndim == 1 else signals


def as_inputs(value: Any) -> Tensor:
    """The argument `u`."""
    u = as_channels(value, "u")
    check_finite(u, "u", "only y may have gaps, so fill those of u first, as with recover_signal")
    return u


def as_outputs(value: Any, u: Tensor) -> Tensor:
    """The argument `y`, as long as `u`, with NaN in its gaps."""
    y = as_channels(value, "y")
    if y.shape[-1] != u.shape[-1]:
        raise ValueError(
            f"u and y must have the same length, but u has {u.shape[-1]} samples and y has {y.shape[-1]}; "
            "time runs along the last dimension"
        )
    if y.isinf().any():
        raise ValueError("y holds infinite values; mark a missing sample with NaN")
    return y


@eager_methods
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class System:
    """A real system x[t + 1] = A x[t] + B u[t], y[t] = C x[t] + D u[t]. Every tensor leads with the batch (...).

    SciPy takes it as `(A, B, C, D, dt)`. Where the orders of a batch differ, the states past a problem's own are zero.
    Each sample of dead time is a state, with a pole at zero. Those states come last.

    Attributes:
        A, B, C, D: (..., n, n), (..., n, inputs), (..., outputs, n) and (..., outputs, inputs).
        K: (..., n, outputs) the gain by which a prediction's error corrects the next state, if the fit was by
            prediction error; else zero.
        dead_time: (..., outputs, inputs) the samples by which each response is late, beyond the one that a state takes.
        initial_state: (..., n) that of the record which was fitted.
        order: the number of states asked for or chosen, or less where fewer fit exactly; plus those of the dead time.
        poles: (..., n) the complex eigenvalues of A, largest first.
        pole_stderr: (..., n) the root mean square of each pole's error in the complex plane, if the noise is white.
        residual: (..., outputs) the norm of each output's error, over that of the output.
        noise: (..., outputs) the estimated standard deviation of each output's noise.
        outliers: (..., outputs, N) the samples that the robust loss left out.

    Example:
        >>> u = torch.randn(200, dtype=torch.float64)
        >>> system = torchlr.identify(u, torch.nn.functional.pad(u, (1, -1)), 1)
        >>> round(float(system.simulate([5.0, 0.0])[1]), 6)
        5.0
    """

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    initial_state: Tensor
    order: Tensor
    poles: Tensor
    pole_stderr: Tensor
    residual: Tensor
    noise: Tensor
    K: Tensor = field(default_factory=lambda: torch.zeros((), device="cpu"))
    dead_time: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.int64, device="cpu"))
    outliers: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.bool, device="cpu"))
    _names: tuple[Axis | None, Axis | None] = (None, None)

    @property
    def stable(self) -> Tensor:
        """Whether all the poles lie inside the unit circle."""
        return (self.poles.abs() < 1).all(-1)

    def simulate(self, u: Any, initial_state: Any = None) -> Tensor:
        """The output for an input.

        Args:
            u: (..., inputs, N), or (N,) for one input. A frame has time down its rows, and is matched by column.
            initial_state: (..., n); zero by default. Pass `system.initial_state` to reproduce the fitted record.

        Returns:
            (..., outputs, N). A single output has no dimension of its own where the input has none.
        """
        u = record_input(u)[0].ordered_as(self._names[0], "u")
        y = self._response(self._inputs(u), initial_state).to(self.A.dtype)
        return y[..., 0, :] if as_tensor(u, "u").ndim == 1 and y.shape[-2] == 1 else y

    def fit_initial_state(self, u: Any, y: Any) -> Tensor:
        """The initial state with which another record is simulated best, in least squares.

        Args:
            u, y: as for `identify`; y may have gaps.

        Returns:
            (..., n), for `simulate`.
        """
        inputs, outputs = record_input(u, y)
        u = self._inputs(inputs.ordered_as(self._names[0], "u"))
        y = as_outputs(outputs.ordered_as(self._names[1], "y"), u).to(u)
        if y.shape[-2] != self.C.shape[-2]:
            raise ValueError(f"the system has {self.C.shape[-2]} outputs, but y has shape {tuple(y.shape)}")
        broadcast("the batches of the system, u and y", self.order.shape, u.shape[:-2], y.shape[:-2])
        free = y - self._response(u, None)
        design = observability(self.A.double(), self.C.double(), u.shape[-1]) * free.isfinite()[..., None]
        return least_squares(design.flatten(-3, -2), free.nan_to_num(0.0).flatten(-2)).to(self.A.dtype)

    def _inputs(self, value: Any) -> Tensor:
        u = as_inputs(value)
        if u.shape[-2] != self.B.shape[-1]:
            raise ValueError(
                f"the system has {self.B.shape[-1]} inputs, but u has shape {tuple(u.shape)}; "
                "time runs along the last dimension"
            )
        broadcast("the batches of the system and u", self.order.shape, u.shape[:-2])
        return u.to(self.A.device, torch.float64)

    def _response(self, u: Tensor, initial_state: Any) -> Tensor:
        A, B, C, D = (part.double() for part in (self.A, self.B, self.C, self.D))
        first = A.new_zeros(A.shape[-1]) if initial_state is None else as_tensor(initial_state, "initial_state").to(A)
        if first.shape[-1:] != A.shape[-1:]:
            raise ValueError(f"initial_state must have shape (..., {A.shape[-1]}), but has shape {tuple(first.shape)}")
        check_finite(first, "initial_state")
        y = response(A, B, C, first, u) + D @ u
        if not y.isfinite().all():
            raise OverflowError("the system is unstable, and its output overflows; simulate fewer samples")
        return y

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape[-2:]
        batch = f"batch {tuple(self.order.shape)}, " if self.order.ndim else ""
        stability = "stable" if self.stable.all() else "unstable"
        late = f" with a dead time of {int(self.dead_time.max())}" if self.dead_time.any() else ""
        return f"System({batch}order {int(self.order.max())}{late}, {inputs} in, {outputs} out, {stability})"
