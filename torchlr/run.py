"""One solve, from checked data and the caller's options to a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlr.checks import as_count, as_number, as_tensor, broadcast, check_choice, check_finite, check_memory
from torchlr.gradients import route, unrolled
from torchlr.gradients.guards import refuse_forward_mode
from torchlr.gradients.implicit import attach
from torchlr.linalg.batches import flatten
from torchlr.linalg.factors import Factors, implicit
from torchlr.linalg.svd import truncated_svd
from torchlr.monitor import Checkpoint, Checkpointer, Observer
from torchlr.operators.base import Operator
from torchlr.operators.noise import Whitener
from torchlr.report import diagnosed, report
from torchlr.result import Result
from torchlr.solvers.auto import METHODS
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.problem import Problem, build_problem
from torchlr.solvers.rank import solve_any_rank
from torchlr.solvers.solution import Solution, Status, warn_of
from torchlr.solvers.start import extended
from torchlr.structures import Structure


@dataclass(frozen=True)
class Options:
    """The arguments that every entry point shares, as the caller gave them (docs/reference.md)."""

    rank: Any
    ridge: Any
    method: Any = "auto"
    init: Any = None
    tol: Any = None
    max_iter: Any = None
    seed: Any = 0
    progress: bool | None = None
    callback: Callable[[Result], Any] | None = None
    checkpoint: Any = None
    gradient: Any = "auto"

    def checked(self, shape: tuple[int, int]) -> "Options":
        """With `rank` and `ridge` None where they are "auto", and `method` a settings object."""
        rank, ridge, method = self.rank, self.ridge, self.method
        if isinstance(rank, str):
            check_choice(rank, "rank, unless it is an integer,", ("auto",))
            rank = None
        elif (rank := as_count(rank, "rank")) > min(shape):
            raise ValueError(f"rank {rank} cannot fit a {shape[0]} x {shape[1]} matrix; use at most {min(shape)}")
        if isinstance(ridge, str):
            check_choice(ridge, "ridge, unless it is a number,", ("auto",))
            ridge = None
        else:
            ridge = as_tensor(ridge, "ridge")
            if ridge.is_complex() or not bool((ridge.isfinite() & (ridge >= 0)).all()):
                raise ValueError(f'ridge must be "auto", or finite and not negative, but is {self.ridge}')
        if not isinstance(method, Method):
            check_choice(method, "method, unless it is a settings object such as torchlr.ADLS(),", tuple(METHODS))
            method = METHODS[method]
        check_choice(self.gradient, "gradient", route.GRADIENTS)
        plain = self.checkpoint is None or isinstance(self.checkpoint, Checkpoint)
        return replace(
            self,
            rank=rank,
            ridge=ridge,
            method=method,
            tol=None if self.tol is None else as_number(self.tol, "tol"),
            max_iter=None if self.max_iter is None else as_count(self.max_iter, "max_iter", 0),
            seed=as_count(self.seed, "seed", 0),
            checkpoint=self.checkpoint if plain else Checkpoint(self.checkpoint),
        )


def run(
    operator: Operator,
    y: Tensor,
    whitener: Whitener | None,
    structure: Structure | None,
    batch: tuple[int, ...],
    options: Options,
    checkpointer: Callable[[Checkpoint, Problem], Checkpointer] = Checkpointer,
    observing: Callable[..., Observer] = Observer,
) -> Result:
    """Solve for measurements y (B, m) of a prepared operator and structure."""
    options = options.checked(operator.shape)
    size = (len(y), sum(operator.shape), 4 * (options.rank or 1))
    check_memory(size, y.dtype, y.device, "the working copy of the factors", "check the shape, or lower the rank")
    ridge = options.ridge
    if ridge is not None:
        if broadcast("ridge and the batch", ridge.shape, batch) != batch:
            raise ValueError(f"ridge has shape {tuple(ridge.shape)}, which does not broadcast to the batch {batch}")
        ridge = flatten(ridge.to(y.device), batch, 0)
    problem = build_problem(operator, y, whitener, options.rank or 1, structure, ridge, options.seed)
    if problem.ridge is not None and not (options.ridge.requires_grad or bool(options.ridge.any())):
        problem = replace(problem, ridge=problem.ridge.detach())  # zero, whatever the noise weights are
    traced = route.is_traced(problem)
    unrolling = (traced or options.gradient != "auto") and route.unrolls(options.gradient, options.method, problem)
    if unrolling:
        options = _unrollable(options, problem)
        traced = traced or (torch.is_grad_enabled() and any(part.requires_grad for part in _parts(options.init)))
    recording = traced and unrolling
    if traced:
        problem = unrolled.recorded(problem) if recording else _unrecorded(problem)

    saver = None if options.checkpoint is None else checkpointer(options.checkpoint, problem)
    saved = None if saver is None else saver.resume()

    def marked(result: Result) -> Result:
        weighted = torch.full((len(y),), whitener is not None, device=y.device)
        return replace(result, _extras={**result._extras, "weighted": weighted})

    def present(fit: Solution) -> Result:
        with torch.no_grad():
            return marked(report(problem, fit, batch, False))

    observer = observing(present, options.progress, options.callback, saver)
    control = Control(options.tol, options.max_iter, observer)
    if saved is not None:
        spent, history = (
            saved.iterations.flatten(),
            saved.history.reshape(len(y), saved.history.shape[-1]).double(),
        )
        control = replace(control, spent=spent, view=lambda fit: fit.after(spent, history))
    assert control.view is not None
    try:
        with torch.set_grad_enabled(recording):
            init = _initial(saved or options.init, problem, batch, options)
            if options.rank is None:
                solution = solve_any_rank(options.method, problem, init, control)
            elif recording:
                solution = unrolled.solve(options.method, problem, init, control)
            else:
                solution = options.method.solve(problem, init, control)
    finally:
        observer.close()
    solution, loss = control.view(solution), None
    if traced and not recording:
        solution, loss = attach(problem, diagnosed(problem, solution))
    with torch.set_grad_enabled(traced):
        result = marked(report(problem, solution, batch, loss=loss))
    if saver is not None:
        saver.save(result)
    # With tol=0 the caller asked for exactly max_iter iterations.
    warn_of(result.status & ~int(Status.MAX_ITER) if options.tol == 0 else result.status)
    return result


def _unrollable(options: Options, problem: Problem) -> Options:
    if options.rank is None or options.checkpoint is not None:
        raise ValueError(
            'this solve is differentiated by unrolling, which cannot follow rank="auto" or resume from a checkpoint; '
            "give an integer rank and no checkpoint, or solve under torch.no_grad()"
        )
    return replace(options, method=route.unrollable(options.method, problem))


def _unrecorded(problem: Problem) -> Problem:
    """The problem with the steps of a solve that autograd does not see, which may be compiled."""
    with torch.no_grad():
        misfit = problem.operator.bind(problem.y)
    if "energy" in vars(problem.misfit):
        misfit.energy = problem.misfit.energy
    return replace(problem, misfit=misfit)


def _parts(init: Any) -> list[Tensor]:
    """The argument `init` as nothing, a matrix or two factors."""
    if isinstance(init, Result):
        return [init.left, init.right]
    is_pair = isinstance(init, tuple | list) and len(init) == 2 and all(hasattr(part, "shape") for part in init)
    return [] if init is None else [as_tensor(part, "init") for part in (init if is_pair else [init])]


def _initial(init: Any, problem: Problem, batch: tuple[int, ...], options: Options) -> Factors | None:
    """The argument `init` as factors in the problem's units. Columns that it lacks come from its residual."""
    if init is None:
        return None
    (n1, n2), y, rank = problem.shape, problem.y, options.rank
    # A warm start often comes from the last training step, whose graph is gone: follow it only when asked.
    parts = [part if options.gradient == "unrolled" else part.detach() for part in _parts(init)]
    refuse_forward_mode(*parts)
    is_pair = len(parts) == 2
    shapes = [tuple(part.shape) for part in parts]
    inner = shapes[0][-1:]
    if [shape[-2:] for shape in shapes] != ([(n1, *inner), (*inner, n2)] if is_pair else [(n1, n2)]):
        raise ValueError(
            f"init must be a Result, a ({n1}, {n2}) matrix or factors ({n1}, r) and (r, {n2}), but has shape "
            + " and ".join(map(str, shapes))
        )
    if broadcast("init and the batch", batch, *(shape[:-2] for shape in shapes)) != batch:
        raise ValueError(f"init has shape {shapes[0]}, which does not broadcast to the batch {batch}")
    for part in parts:
        check_finite(part, "init")
        if part.is_complex() and not y.is_complex():
            raise TypeError("init is complex, but X is real")
    unit = problem.scale[:, None, None] ** (1 / len(parts))
    parts = [flatten(part.to(y), batch, 2).expand(math.prod(batch), -1, -1) / unit for part in parts]
    if not is_pair:
        factors = truncated_svd(implicit(parts[0]), problem.shape, rank or min(n1, n2, 8), y, problem.seed)
    else:
        factors = parts[0].contiguous(), parts[1].mT.contiguous()
    width = factors[0].shape[-1]
    if rank is not None and width > rank:
        raise ValueError(f"init has rank {width}, more than the rank {rank} asked for; truncate it")
    if not bool(factors[0].any() & factors[1].any()):
        return None  # zero is a saddle point that no method leaves
    return factors if rank in (None, width) else extended(problem.conditioned(), factors, rank - width)  # type: ignore[operator]
