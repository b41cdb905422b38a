"""Why a fit should not be taken on trust: each cause, with its status flag and its own warning."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.core.status import Cause, Status, warn
from torchlr.linalg.factors import ratio, squared_norm
from torchlr.model.pattern import is_uneven
from torchlr.model.problem import Problem
from torchlr.results.probing import total_variance
from torchlr.results.scarcity import open_rows, rests_on_few
from torchlr.series.channels import channel_counts, channel_of
from torchlr.solvers.doubt import MAY_LOSE_A_COLUMN, clear_columns, is_unpenalised, row_excess
from torchlr.solvers.solution import Solution

SIDES = "row", "column"
_RUNAWAY = 2  # a row's root mean square over the largest value measured; a sound row seldom reaches 1
_SLOW, _NOISY = 20, 0.15  # iterations; and the relative error that counts as large
_LISTED = 5  # indices that a warning names
_OF_SOLVER: dict[int, tuple[Status, str]] = {
    Status.MAX_ITER: (
        Status.MAX_ITER,
        "did not converge within max_iter iterations, or the budget that goes with them; raise max_iter or tol, or "
        "check the rank",
    ),
    Status.DIVERGED: (
        Status.DIVERGED,
        "diverged, and the fit is the last finite one; check the operator, or add a ridge",
    ),
    Cause.RUNAWAY: (
        Status.UNOBSERVED,
        "has a mode that is far larger on the unobserved samples than on the data, so the gaps' values are a guess; "
        "lower the rank",
    ),
}
Renumber = Callable[[int, Tensor], Tensor]
"""Takes a side, and a mask (B, n) of the problem's rows on it, to the mask of the caller's."""


class Finding(NamedTuple):
    """A cause that holds for the problems `where` (B,) is true. `describe` words it for one of them."""

    flag: Status
    where: Tensor
    describe: Callable[[int], str]


def listed(mask: Tensor, noun: str) -> str:
    """How many places of a one-dimensional mask are true, and the first few: "3 rows (0, 4, 7)"."""
    index = mask.nonzero()[:, 0]
    first = ", ".join(map(str, index[:_LISTED].tolist())) + (", ..." if len(index) > _LISTED else "")
    return f"{len(index):,} {noun}{'s' * (len(index) != 1)} ({first})"


def _of_mask(flag: Status, mask: Tensor, noun: str, words: str) -> Finding:
    return Finding(flag, mask.any(-1), lambda number: words.format(listed(mask[number], noun)))


def coverage(
    misfit: Misfit,
    side: int,
    rank: Tensor,
    unpenalised: Tensor,
    renumber: Renumber = lambda side, mask: mask,
    described: bool = False,
) -> Iterator[Finding]:
    """The rows of `side` that have no measurements, or, with no penalty, fewer than `rank` (B,).

    Rows that are `described` by features need none.
    """
    unobserved = ~renumber(side, misfit.weight_sums[side] > 0)
    words = f"has unobserved {SIDES[side]}s: no measurement falls on {{}}, so those values are a guess"
    yield _of_mask(Status.UNOBSERVED, unobserved & (not described), SIDES[side], words)
    if (counts := misfit.entries_per_row(side)) is not None:
        short = renumber(side, (counts > 0) & (counts < rank[:, None]) & unpenalised[:, None])
        words = "is underdetermined in {}, with fewer entries than the rank; lower the rank or add a ridge"
        yield _of_mask(Status.UNDERDETERMINED, short, SIDES[side], words)


def _runaways(problem: Problem, solution: Solution, renumber: Renumber) -> Iterator[Finding]:
    """The rows that noise has driven far beyond the data, as their entries hardly fix them."""
    noisy = ~problem.is_exact(solution.history[:, -1:]).all(-1, keepdim=True)
    words = "is underdetermined in {}, whose values have run far beyond all the data; add a ridge or lower the rank"
    excess = [part.nan_to_num(0) for part in row_excess(problem, solution.factors)]
    for side in 0, 1:  # one huge row raises every column too, though by less
        least = excess[1 - side].amax(1, keepdim=True).clamp(min=_RUNAWAY)
        yield _of_mask(Status.UNDERDETERMINED, renumber(side, noisy & (excess[side] >= least)), SIDES[side], words)


@torch.no_grad()
def diagnose(
    problem: Problem, solution: Solution, renumber: Renumber, described: Sequence[bool], chosen: bool, final: bool
) -> list[Finding]:
    """What the solver reported, and where the data cannot fix the answer whatever it did."""
    misfit, structure, rank, count = problem.misfit, problem.structure, solution.ranks, problem.misfit.count

    def reported(cause: int) -> Tensor:
        return solution.status & int(cause) != 0

    def fixed(words: str) -> Callable[[int], str]:
        return lambda _: words

    findings = [Finding(flag, reported(cause), fixed(words)) for cause, (flag, words) in _OF_SOLVER.items()]
    shrunk = _is_shrunk(problem, solution, chosen)
    counted = torch.where(shrunk, 1, rank)
    needed, too_few = problem.degrees_of_freedom(counted), reported(Status.UNDERDETERMINED)
    if structure is None or structure.counts_exactly:
        too_few |= count < needed

    def shortfall(number: int) -> str:
        needs = (
            f", and rank {int(counted[number])} needs {int(needed[number]):,}" if count[number] < needed[number] else ""
        )
        return (
            f"is underdetermined: there are too few measurements for this rank (it has {int(count[number]):,}{needs}); "
            "lower the rank, measure more or add a ridge"
        )

    def gaps(words: str) -> Callable[[int], str]:
        def describe(number: int) -> str:
            unmeasured = problem.unmeasured_parameters()[number]
            return words.format(listed(unmeasured, "unobserved sample") if unmeasured.any() else "unobserved samples")

        return describe

    findings += [
        Finding(Status.UNDERDETERMINED, too_few, shortfall),
        Finding(Status.UNOBSERVED, count == 0, fixed("is wholly unobserved, so its fit is zero")),
        Finding(
            Status.UNOBSERVED,
            reported(Cause.GAPS_TAKEN_FOR_ZEROS),
            gaps('has {}, taken for zeros, as ALE fills no gaps; use method="auto"'),
        ),
        Finding(
            Status.UNOBSERVED,
            reported(Cause.ALIASED),
            gaps("is aliased: the data lie on a coarser grid, so the values of its {} are a guess"),
        ),
    ]
    if channel_of(problem) is not None:
        counts = channel_counts(problem)
        findings.append(
            _of_mask(Status.UNOBSERVED, counts == 0, "channel", "leaves {} unobserved, so the fit there is zero")
        )
        words = "is underdetermined in {}, with fewer samples than the rank; lower the rank, or leave those out"
        findings.append(_of_mask(Status.UNDERDETERMINED, (counts > 0) & (counts < rank[:, None]), "channel", words))
    if structure is None:
        unpenalised = torch.zeros_like(too_few) if problem.ridge is None else problem.ridge == 0
        findings += [
            finding
            for side in (0, 1)
            for finding in coverage(misfit, side, rank, unpenalised, renumber, described[side])
        ]
        if misfit.splits_by_row and problem.ridge is not None:
            findings += _runaways(problem, solution, renumber)
        if not chosen and solution.history.shape[-1]:
            findings += _scarcity(problem, solution, renumber, ~shrunk)
        if not misfit.splits_by_row and problem.ridge is not None and solution.history.shape[-1] and final:
            findings.append(_overfitting(problem, solution))
        if solution.components is not None:
            words = (
                "is underdetermined: no entry joins {} to the rest of the matrix, so the values between the two parts "
                "are a guess; measure some of those, or fit each part by itself"
            )
            findings.append(_of_mask(Status.UNDERDETERMINED, renumber(0, solution.components[0] > 0), "row", words))
    elif problem.model.symmetric:
        unobserved = ~renumber(0, misfit.weight_sums[0] + misfit.weight_sums[1] > 0)
        words = "has unobserved rows: no measurement falls on {} or their columns, so those values are a guess"
        findings.append(_of_mask(Status.UNOBSERVED, unobserved, "row", words))
    return findings


def _overfitting(problem: Problem, solution: Solution) -> Finding:
    """Whether least squares has turned so much of the noise into X that a prior would do far better.

    That takes an ill-conditioned problem, which converges slowly or to an X far larger than its measurements show.
    The others are spared the test.
    """
    residual, spare = solution.history[:, -1], problem.misfit.count - problem.degrees_of_freedom(solution.ranks)
    possible = is_unpenalised(problem, solution) & ~problem.is_exact(residual) & (spare > 0)
    possible &= solution.status & int(Status.STOPPED | Status.DIVERGED) == 0
    variance, size = ratio(residual.square() * problem.misfit.total_power, spare), squared_norm(solution.factors)
    is_slow = (solution.iterations > _SLOW) | (solution.status & Status.MAX_ITER != 0)
    possible &= is_slow | (problem.gain * size > 2 * problem.misfit.total_power)
    error = ratio(variance * total_variance(problem, solution), size).sqrt() if possible.any() else residual
    words = (
        "is least squares, and is fitting the noise: that alone gives X an error of {:.0%} or more, and more as it "
        'runs on; pass ridge="auto" to learn a prior'
    )
    return Finding(Status.UNDERDETERMINED, possible & (error > _NOISY), lambda k: words.format(float(error[k])))


def _is_shrunk(problem: Problem, solution: Solution, chosen: bool) -> Tensor:
    """(B,): whether a learned prior has shrunk the columns to what the data can fix, so that their number is no matter.

    It has if it chose the rank, or if it left columns idle although one more would have been found: among ample
    measurements, or in the heavy rows of uneven ones.
    """
    if problem.structure is not None or not problem.model.learns_prior or chosen:
        return torch.full_like(solution.status, chosen and problem.structure is None and problem.ridge is None).bool()
    clear = clear_columns(problem, solution)
    if any(problem.model.grids):  # neighbours fix each other
        return clear > 0
    ample = problem.misfit.count >= MAY_LOSE_A_COLUMN * problem.degrees_of_freedom(clear + 1)
    return (clear > 0) & (clear < solution.ranks) & (ample | is_uneven(problem.misfit))


def _scarcity(problem: Problem, solution: Solution, renumber: Renumber, where: Tensor) -> Iterator[Finding]:
    """A fit on very few measurements is known to be right only if it is exact and they fix every row."""
    few = where & rests_on_few(problem, solution)
    if not few.any():
        return
    exact, share = problem.is_exact(solution.history[:, -1]), problem.misfit.count / problem.degrees_of_freedom()
    words = (
        "is not exact, and rests on only {:.2f} measurements for each degree of freedom, so it may be a local minimum; "
        "compare with another seed, lower the rank or measure more"
    )
    yield Finding(Status.UNDERDETERMINED, few & ~exact, lambda number: words.format(float(share[number])))
    for side in (0, 1) if problem.misfit.splits_by_row else ():
        loose = renumber(side, open_rows(problem, side, solution.ranks) & (few & exact)[:, None])
        shared = f"is underdetermined in {{}}: the entries there are needed to fix {SIDES[1 - side]}s; measure more"
        yield _of_mask(Status.UNDERDETERMINED, loose, SIDES[side], shared)


def status_of(status: Tensor, findings: Iterable[Finding]) -> Tensor:
    """A solver's `status`, without its private causes and with the findings' flags."""
    status = status & ~int(sum(Cause))
    by_flag = defaultdict(list)
    for finding in findings:
        by_flag[int(finding.flag)].append(finding.where)
    for flag, places in by_flag.items():
        status = status | torch.stack(places).any(0) * flag
    return status


def warn_of(findings: list[Finding]) -> None:
    """Warn once of each finding that holds for any problem of the batch."""
    for finding, flags in zip(findings, torch.stack([finding.where for finding in findings]).tolist(), strict=True):
        if any(flags):
            first = flags.index(True)
            which = f" (in {sum(flags)} of {len(flags)} problems, first number {first})" if len(flags) > 1 else ""
            warn(f"The recovery{which} {finding.describe(first)}.")
