"""Learn a sensing matrix end to end, through the solver.

The signals are smooth 12 x 12 matrices of rank 2, seen through 100 noisy measurements. A Gaussian matrix spends its
energy evenly on every direction; training moves it to the directions in which the signals vary, at the same norm.
"""

import argparse
import warnings

import torch

import torchlr
from torchlr.nn import LowRankRecovery

SIZE, RANK, MEASUREMENTS, NOISE, RIDGE = 12, 2, 100, 0.015, 2e-3


def signals(count, generator):
    """Matrices of unit norm whose factors are draws of a smooth Gaussian process."""
    grid = torch.arange(SIZE, dtype=torch.float32)
    blur = torch.exp(-((grid[:, None] - grid) ** 2) / 4)
    left, right = (blur @ torch.randn(count, SIZE, RANK, generator=generator) for _ in range(2))
    X = left @ right.mT
    return X / X.norm(dim=(1, 2), keepdim=True)


def error(layer, A, X, generator):
    """The mean squared error of recovering X from noisy measurements by A."""
    X = X.to(A.device)
    noise = NOISE * torch.randn(len(X), MEASUREMENTS, generator=generator).to(A.device)
    return (layer(X.flatten(1) @ A.mT + noise, A) - X).square().sum((1, 2)).mean()


def main(arguments=None):
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("--steps", type=int, default=200, help="training steps (default: 200)")
    options.add_argument("--batch", type=int, default=32, help="signals in a step (default: 32)")
    options.add_argument("--unseen", type=int, default=256, help="signals to score on (default: 256)")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--device", default="cpu")
    options = options.parse_args(arguments)

    generator = torch.Generator().manual_seed(options.seed)
    gaussian = (torch.randn(MEASUREMENTS, SIZE**2, generator=generator) / MEASUREMENTS**0.5).to(options.device)
    weights = torch.nn.Parameter(gaussian.clone())
    # Plain sweeps to a loose tolerance are enough for a stochastic gradient.
    layer = LowRankRecovery(None, RANK, shape=(SIZE, SIZE), ridge=RIDGE, method="als", tol=1e-3)
    optimiser = torch.optim.Adam([weights], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)

    def learned():
        return weights * (gaussian.norm() / weights.norm())

    with warnings.catch_warnings():
        # An odd signal with an approximate gradient does a stochastic descent no harm.
        warnings.simplefilter("ignore", torchlr.RecoveryWarning)
        for step in range(1, options.steps + 1):
            loss = error(layer, learned(), signals(options.batch, generator), generator)
            optimiser.zero_grad()
            loss.log().backward()
            torch.nn.utils.clip_grad_norm_([weights], 1.0)
            optimiser.step()
            schedule.step()
            if step % 25 == 0:
                print(f"step {step:4d}: SRER {-10 * loss.log10().item():.1f} dB")

    careful = LowRankRecovery(None, RANK, shape=(SIZE, SIZE), ridge=RIDGE)
    unseen, scores = signals(options.unseen, generator), {}
    with torch.no_grad():
        for name, A in {"Gaussian": gaussian, "learned": learned()}.items():
            same_noise = torch.Generator().manual_seed(options.seed + 1)
            scores[name] = -10 * error(careful, A, unseen, same_noise).log10().item()
            print(f"{name} matrix, norm {A.norm():.2f}: SRER {scores[name]:.1f} dB on {len(unseen)} unseen signals")
    return scores


if __name__ == "__main__":
    main()
