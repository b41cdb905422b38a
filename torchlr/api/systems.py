"""The entry point for system identification."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchlr.api.monitor import Bar
from torchlr.core.checks import as_count, broadcast, check_choice, working_dtype
from torchlr.core.memory import check_memory
from torchlr.core.precision import check_double, eager
from torchlr.core.status import UNFINISHED, warn
from torchlr.linalg.decompositions import svd, triangle
from torchlr.linalg.factors import ratio
from torchlr.results.system import System, as_inputs, as_outputs
from torchlr.series.poles.newton import project
from torchlr.series.systems.fit import fit_poles, realised
from torchlr.series.systems.responses import Responses
from torchlr.series.systems.states import least_squares, trajectory
from torchlr.solvers.driver import Control, Monitor

_DEPENDENT = 10  # rounding errors; delayed inputs with a smaller singular value than this are linearly dependent
_WORSE = 2  # times the loss of the shared poles; noise alone leaves a system of that order within a few percent of it


@eager
@torch.no_grad()
def identify(u: Any, y: Any, order: int | Literal["auto"] = "auto", *, progress: bool | None = None) -> System:
    """Fit a linear system to its inputs and noisy outputs, by output error, with an unknown initial state.

    The block Hankel matrix of a system's impulse response has its order for rank, and y measures that response through
    a convolution with u. Subtract the operating point from u and y first. The result has no gradient.

    Args:
        u: (..., inputs, N), or (N,) for one input. Leading dimensions are a batch.
        y: (..., outputs, N) or (N,), with NaN in the gaps. Each output has its own noise level.
        order: the number of states, or "auto".
        progress: show a bar; by default only for long solves at a terminal.

    Returns:
        A `System`, on the device of the data.

    Warns:
        RecoveryWarning: the system is unstable, the fit did not converge, or the input does not fix the system.

    Example:
        >>> u = torch.randn(300, dtype=torch.float64)
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.9], u)
        >>> system = torchlr.identify(u, y)
        >>> int(system.order), round(float(system.poles[0].real), 6)
        (1, 0.9)
    """
    u = as_inputs(u)
    y = as_outputs(y, u)
    if isinstance(order, str):
        check_choice(order, "order, unless it is an integer,", ("auto",))
    states = None if isinstance(order, str) else as_count(order, "order")
    batch, dtype = broadcast("the batches of u and y", u.shape[:-2], y.shape[:-2]), working_dtype(u.dtype, y.dtype)
    device = u.device if y.device.type == "cpu" else y.device
    check_double(device)
    precision = 2 * max(torch.finfo(working_dtype(part.dtype)).eps for part in (u, y))
    u, y = (x.to(device, torch.float64).expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (u, y))
    _check_record(u, y, states or 1)
    scales = u.norm(dim=-1)
    u = ratio(u, scales[..., None])
    if not (excited := _excites(u, 1, precision)).all():
        raise ValueError(
            f"u excites nothing{_among(~excited)}: an input is zero or constant after its first sample, which the "
            "initial state explains as well, or it repeats the others; leave it out, or record it while it varies"
        )

    bar = Bar(progress)
    with bar:
        fields, troubles = _fit(u, y, states, precision, Control(monitor=_Counter(bar), view=None))
    fields["B"], fields["D"] = (fields[name] / scales[:, None] for name in "BD")
    kinds = {"order": torch.int64, "poles": dtype.to_complex()}
    system = System(
        **{name: x.to(kinds.get(name, dtype)).reshape((*batch, *x.shape[1:])) for name, x in fields.items()}
    )
    for flags, message in (*troubles, (~system.stable.flatten(), _unstable(system))):
        if flags.any():
            warn(f"The identified system{_among(flags)} {message}.")
    return system


class _Counter(Monitor):
    def __init__(self, bar: Bar) -> None:
        self._bar = bar

    def __call__(self, residual: Tensor, snapshot: object) -> None:
        self._bar.count(residual)


def _among(flags: Tensor) -> str:
    if len(flags) == 1 or not flags.any():
        return ""
    return f" (in {int(flags.sum())} of {len(flags)} problems, first number {int(flags.nonzero()[0])})"


def _unstable(system: System) -> str:
    return (
        f"is unstable, with a pole of modulus {float(system.poles.abs().max()):.6g}, so long simulations diverge; if "
        "the plant is stable, subtract the means or trends of u and y, or lower the order"
    )


def _check_record(u: Tensor, y: Tensor, order: int) -> None:
    inputs, fewest = u.shape[1], int(y.isfinite().sum(-1).min())
    needed = order * (inputs + 2) + inputs + 1
    if fewest < needed:
        raise ValueError(
            f"an output has {fewest} observed samples, but order {order} with {inputs} inputs needs {needed}; lower "
            "the order, and check that time runs along the last dimension"
        )
    size = (*y.shape, inputs + 1, 64 + 12 * order)
    check_memory(size, y.dtype, y.device, "the work on the responses", "use a shorter record, or fewer at a time")


def _excites(u: Tensor, order: int, precision: float) -> Tensor:
    """(B,): whether the inputs, delayed by 0 to `order` samples, are linearly independent."""
    values = svd(triangle(u.unfold(-1, order + 1, 1).movedim(2, 1).flatten(2)))[1]
    return values[:, -1] > _DEPENDENT * precision * values[:, 0]


def _fit(
    u: Tensor, y: Tensor, order: int | None, precision: float, control: Control
) -> tuple[dict[str, Tensor], list[tuple[Tensor, str]]]:
    """The fields of a `System` for inputs of unit norm; and each kind of trouble, with the problems that have it."""
    data = Responses.of(u, y, precision)
    found = fit_poles(data, order, control)
    (problems, inputs, _), outputs, n = u.shape, y.shape[1], order or max(1, int(found.order.max()))
    A, B, C = u.new_zeros(problems, n, n), u.new_zeros(problems, n, inputs + 1), u.new_zeros(problems, outputs, n)
    poles, errors = u.new_zeros(problems, n, dtype=torch.complex128), u.new_zeros(problems, n)
    unexcited, too_small = u.new_zeros(2, problems, dtype=torch.bool)
    for k, index in found.groups():
        part = data.select(index)
        fit = project(part, found.poles[index, :, :k])
        system = realised(part, u[index], fit)
        A[index, :k, :k], B[index, :k], C[index, :, :k] = system.A, system.B, system.C * part.unit[..., None]
        poles[index, :k], errors[index, :k] = system.poles, system.pole_stderr
        unexcited[index] = ~_excites(u[index], k, precision)
        too_small[index] = system.loss > _WORSE * fit.loss + precision**1.5

    rest = (y - C @ trajectory(A, B[..., -1], (B[..., :-1] @ u).mT).mT).masked_fill(data.seen == 0, 0)
    if not rest.isfinite().all():
        raise ValueError("the best fit has a pole so unstable that its response overflows; lower the order")
    design = u.mT[:, None] * data.seen[..., None]
    D = least_squares(design, rest)
    error = (rest - (design @ D[..., None])[..., 0]).norm(dim=-1)
    spare = data.counts - found.order[:, None] * (1 + (inputs + 1) / outputs)
    fields = {"A": A, "B": B[..., :-1], "C": C, "D": D, "initial_state": B[..., -1], "order": found.order}
    fields |= {"poles": poles, "pole_stderr": errors, "residual": error / data.unit}
    return fields | {"noise": error / spare.clamp(min=1).sqrt()}, [
        (found.status & UNFINISHED != 0, "did not converge; lower the order"),
        (unexcited, "is not fixed by the data, as u has too few frequencies for its order; lower it, or enrich u"),
        (too_small, "fits far worse than its poles allow, as when outputs have separate modes at one pole; raise the "
         "order, or identify each output alone"),
    ]  # fmt: skip
