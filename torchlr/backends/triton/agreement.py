"""How far the Triton back end is from the PyTorch one, on a small problem that takes every branch of the kernels."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.backends.triton import launch
from torchlr.backends.triton.misfit import TritonMisfit
from torchlr.linalg.factors import gaussian, gram, jitter_for
from torchlr.operators.sampling import Sampling

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}  # relative; far above rounding, and below what TF32 loses
RANKS = (10, 19, 35)  # one for each width of the kernels

Question = Callable[[SampledMisfit], tuple[Tensor, ...]]


def differences(like: Tensor, rank: int, lengths: tuple[int, ...], weighted: bool) -> Iterator[tuple[str, float]]:
    """The name and largest relative difference of each operation, in the dtype and on the device of `like`.

    The batch has two problems, whose rows hold `lengths` entries, in opposite orders.
    """
    seeds = iter(range(100))

    def draw(*shape: int) -> Tensor:
        return gaussian((2, *shape), like, next(seeds))

    n1, n2, m = len(lengths), 2 * rank, sum(lengths)
    rows = torch.repeat_interleave(torch.tensor(lengths, device=like.device))
    rows = torch.stack([rows, n1 - 1 - rows]).gather(1, draw(m).argsort())
    operator = Sampling.of_checked(rows, draw(m).argsort() % n2, (n1, n2))
    if weighted:
        operator = operator.replace(weights=(1 + draw(m) / 2).clamp(min=0))
    y = operator.weigh(draw(m))
    misfits = TritonMisfit(operator, y), SampledMisfit(operator, y)
    for name, question in _questions(draw, n1, n2, rank).items():
        pairs = zip(question(misfits[0]), question(misfits[1]), strict=True)
        errors = [((found - right).abs().max() / right.abs().max()).double() for found, right in pairs]
        yield name, float(torch.stack(errors).max())


def _questions(draw: Callable[..., Tensor], n1: int, n2: int, rank: int) -> dict[str, Question]:
    factors, step = ((draw(n1, rank), draw(n2, rank) / rank**0.5) for _ in range(2))
    other, wide, limit = draw(n2, rank), draw(n2, launch.WIDTHS[-1] + 3), draw().abs() + 0.5
    squares, sizes = gram(draw(n1, 4 * rank, rank)) / rank, 1 + draw(4, rank).abs()
    penalties = {
        "ridge": Penalty(precision=1 + draw(1, rank).abs(), linear=draw(1, rank)),
        "shared prior": Penalty(
            precision=squares[:, :1],
            linear=draw(n1, rank),
            mean_covariance=squares[:, 1:2],
            weight_sums=draw(n1, 1).abs(),
        ),
        "prior by row": Penalty(precision=squares, linear=draw(n1, rank)),
    }

    def half_step(penalty: Penalty) -> Question:
        return lambda misfit: misfit.solve(0, factors, penalty, Accuracy(tol=0, steps=4 * rank))

    def balanced(misfit: SampledMisfit) -> tuple[Tensor, ...]:
        """What does not depend on the signs of the singular vectors."""
        moments = squares[:, 0], squares[:, 1]
        (to_left, to_right), values = misfit.passes.balancing(moments, jitter_for(other))
        return values, to_left.mT @ moments[0] @ to_left, to_right.mT @ moments[1] @ to_right, to_left @ to_right.mT

    def progress(misfit: SampledMisfit) -> tuple[Tensor, ...]:
        """The columns change places, and one of the first problem's grows."""
        old, new = (sizes[:, 0], sizes[:, 1]), (sizes[:, 0].flip(1), sizes[:, 1].flip(1))
        new[0][0, 0] += 1e3
        moved, change = misfit.passes.progress(old, new, (sizes[:, 2] / 100, sizes[:, 3] / 100), 0.5)
        return moved, 1 / change

    return {
        **{f"half-step, {name}": half_step(penalty) for name, penalty in penalties.items()},
        "loss": lambda misfit: (misfit.loss(factors),),
        "prediction": lambda misfit: (misfit.error(factors),),
        "gradient": lambda misfit: misfit.gradient(0, factors),
        "Gauss-Newton product": lambda misfit: (misfit.normal_product(0, factors, step),),
        "clipped squares": lambda misfit: (misfit.clipped(None, limit).squares(0, other),),
        "row sums": lambda misfit: (misfit.row_sums(0, wide),),
        "balancing": balanced,
        "progress": progress,
    }


def check(like: Tensor) -> None:
    """Run every binary for this device and dtype, on an empty, a short and a split row; raise if any is wrong."""
    for rank in RANKS:
        for name, error in differences(like, rank, (0, 5, launch.LONGEST_PIECE + 45), weighted=True):
            if not error <= TOLERANCE[like.dtype]:
                raise ArithmeticError(f"the {name} at rank {rank} differs from PyTorch's by {error:.1e}")
