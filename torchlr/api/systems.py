"""The entry point for system identification."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchlr.api.monitor import Bar
from torchlr.core.checks import as_count, broadcast, check_choice, working_dtype
from torchlr.core.memory import check_memory
from torchlr.core.precision import eager
from torchlr.core.status import warn
from torchlr.labelled.records import record_input
from torchlr.results.system import System, as_inputs, as_outputs

_DEPENDENT = 10  # rounding errors; delayed inputs with a smaller singular value than this are linearly dependent
_LEAST_ERROR = 1e-11  # relative: what the recursions of a high order leave of an exact record in double precision
_SHOWN = 5  # outliers that a warning lists


@eager
@torch.no_grad()
def identify(
    u: Any,
    y: Any,
    order: int | Literal["auto"] = "auto",
    *,
    loss: Literal["squares", "robust"] = "squares",
    at_rest: bool = False,
    progress: bool | None = None,
) -> System:
    """Fit a linear system, with its dead time, to its inputs and noisy outputs.

    The fit minimises the error of a simulation. Under feedback, or for an unstable plant, it minimises that of a
    one-step prediction. Subtract the operating point from u and y first. The result has no gradient.

    Args:
        u: (..., inputs, N), or (N,) for one input. Leading dimensions are a batch. A frame has time down its rows.
        y: (..., outputs, N) or (N,), with NaN in the gaps. Each output has its own noise level.
        order: the number of states besides those of a dead time, or "auto".
        loss: "robust" finds gross errors in y, and leaves them out.
        at_rest: the state and the inputs were zero before the record, as in a step or impulse test. Otherwise the
            initial state is fitted.
        progress: show a bar; by default only for long solves at a terminal.

    Returns:
        A `System`, on the device of the data.

    Warns:
        RecoveryWarning: the system is unstable, the fit did not converge, the input does not fix the system, or y has
            outliers and the loss is not robust.

    Example:
        >>> u = torch.randn(300, dtype=torch.float64)
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.9], u)
        >>> system = torchlr.identify(u, y)
        >>> int(system.order), round(float(system.poles[0].real), 6)
        (1, 0.9)
    """
    inputs, outputs = record_input(u, y)
    u = as_inputs(inputs.values)
    y = as_outputs(outputs.values, u)
    if isinstance(order, str):
        check_choice(order, "order, unless it is an integer,", ("auto",))
    states = None if isinstance(order, str) else as_count(order, "order")
    check_choice(loss, "loss", ("squares", "robust"))
    if not isinstance(at_rest, bool | np.bool_):
        raise TypeError(f"at_rest must be True or False, but is {at_rest!r}")
    batch, dtype = broadcast("the batches of u and y", u.shape[:-2], y.shape[:-2]), working_dtype(u.dtype, y.dtype)
    device = u.device if y.device.type == "cpu" else y.device
    precision = 2 * max(torch.finfo(working_dtype(part.dtype)).eps for part in (u, y))
    u, y = (x.to("cpu").double().expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (u, y))
    _check_record(u, y, states or 1, at_rest, precision)

    bar = Bar(progress)
    with bar:
        fit = partial(_fit, order=states, robust=loss == "robust", at_rest=bool(at_rest), precision=precision, bar=bar)
        fits, troubles = zip(*map(fit, u.numpy(), y.numpy()), strict=True)
    kinds = {"order": torch.int64, "dead_time": torch.int64, "outliers": torch.bool, "poles": dtype.to_complex()}
    fields = {name: _stacked([fit[name] for fit in fits], batch).to(kinds.get(name, dtype)) for name in fits[0]}
    system = System(**{name: x.to(device) for name, x in fields.items()}, _names=(inputs.names, outputs.names))
    for kind in dict.fromkeys(kind for found in troubles for kind in found):
        flags = [kind in found for found in troubles]
        warn(f"The identified system{_among(flags)} {troubles[flags.index(True)][kind]}.")
    return system


def _stacked(parts: list[np.ndarray], batch: tuple[int, ...]) -> Tensor:
    """The arrays of all problems, padded with zeros to the most states, and to one at least."""
    shape = np.max([part.shape for part in parts], 0).clip(1).astype(int)
    stacked = np.zeros((len(parts), *shape), parts[0].dtype)
    for k, part in enumerate(parts):
        stacked[k, ...][tuple(map(slice, part.shape))] = part
    return torch.from_numpy(stacked).reshape((*batch, *shape))


def _among(flags: list[bool]) -> str:
    return f" (in {sum(flags)} of {len(flags)} problems, first number {flags.index(True)})" if len(flags) > 1 else ""


def _check_record(u: Tensor, y: Tensor, order: int, at_rest: bool, precision: float) -> None:
    inputs, fewest = u.shape[1], int(y.isfinite().sum(-1).min())
    needed = order * (inputs + 2) + inputs + 1
    if fewest < needed:
        raise ValueError(
            f"an output has {fewest} observed samples, but order {order} with {inputs} inputs needs {needed}; lower "
            "the order, and check that time runs along the last dimension"
        )
    size = (*y.shape[1:], inputs + y.shape[1] + 1, 160 + 8 * order)
    check_memory(size, y.dtype, y.device, "the work on the responses", "use a shorter record, or fewer channels")
    if any(idle := [not _excites(one, 1, at_rest, precision) for one in u.numpy()]):
        cure = "" if at_rest else ". For a step or impulse test that starts at the first sample, pass at_rest=True"
        raise ValueError(
            f"u excites nothing{_among(idle)}: an input is zero or constant after its first sample, which the initial "
            f"state explains as well, or it repeats the others; leave it out, or record it while it varies{cure}"
        )


def _excites(u: np.ndarray, order: int, at_rest: bool, precision: float) -> bool:
    """Whether the inputs, delayed by 0 to `order` samples, are linearly independent."""
    u = np.pad(u / _units(u)[:, None], ((0, 0), (order * at_rest, 0)))
    delayed = np.lib.stride_tricks.sliding_window_view(u, order + 1, 1).swapaxes(0, 1)
    values = np.linalg.svd(delayed.reshape(len(delayed), -1), compute_uv=False)
    return bool(values[-1] > _DEPENDENT * precision * values[0])


def _units(signals: np.ndarray) -> np.ndarray:
    """The root mean square of each signal, or 1 for one that is zero."""
    peaks = np.nanmax(np.abs(signals), 1)
    scaled = signals / np.where(peaks > 0, peaks, 1)[:, None]
    return np.where(peaks > 0, peaks * np.sqrt(np.nanmean(scaled**2, 1)), 1)


def _fit(
    u: np.ndarray,
    y: np.ndarray,
    order: int | None,
    robust: bool,
    at_rest: bool,
    precision: float,
    bar: Bar,
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The fields of one problem's `System`, and a message for each kind of trouble that it has."""
    from torchlr.series.systems.fit import fit_robust, fit_squares, gross_errors, without_extremes  # SciPy loads slowly
    from torchlr.series.systems.prediction_error import Record
    from torchlr.series.systems.realisation import realised

    u_units, y_units = _units(u), _units(without_extremes(y) if robust else y)
    floor = max(4 * precision, _LEAST_ERROR) ** 2
    whole = Record(u=u / u_units[:, None], y=y / y_units[:, None], at_rest=at_rest, floor=floor)
    whole = replace(whole, report=lambda error: bar.count(torch.tensor(error, device="cpu")))
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may overflow, and is then refused
        record, fit = (fit_robust if robust else fit_squares)(whole, order)
    fields = realised(record, fit, u_units, y_units) | {"outliers": np.isnan(record.y) & ~np.isnan(y)}

    troubles = {}
    if not fit.converged:
        troubles["unfinished"] = "did not converge; lower the order"
    if not _excites(u, fit.predictor.order, at_rest, precision):
        troubles["unexcited"] = (
            "is not fixed by the data, as u has too few frequencies for its order; lower it, or enrich u"
        )
    if not robust and len(samples := np.flatnonzero(gross_errors(record, fit).any(0))):
        listed = ", ".join(map(str, samples[:_SHOWN])) + ", ..." * (len(samples) > _SHOWN)
        troubles["outliers"] = (
            f'is spoilt by outliers in y, at sample{"s" * (len(samples) > 1)} {listed}; pass loss="robust", or mark '
            "them with NaN. If those samples are sound, the system cannot follow them: raise the order"
        )
    if (modulus := np.abs(fields["poles"]).max(initial=0)) >= 1:
        troubles["unstable"] = (
            f"is unstable, with a pole of modulus {modulus:.6g}, so long simulations diverge; if the plant is stable, "
            "subtract the means or trends of u and y, or lower the order"
        )
    return fields, troubles
