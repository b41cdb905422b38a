"""How close series fits come to the Cramer-Rao bound, and their errors on real records. All settings are defaults."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch

import torchlr
from torchlr import experiments

CO2 = Path(__file__).parents[2] / "data" / "co2_weekly.csv"
TIDES = {"M2": 12.4206, "K1": 23.9345, "O1": 25.8193, "S2": 12.0}


def excess(errors, bounds, name="the bound"):
    """The mean squared error over the mean bound in dB, with its standard error."""
    errors, bounds = np.asarray(errors), np.asarray(bounds)
    ratio = errors.mean() / bounds.mean()
    deviation = (errors - ratio * bounds).std() / errors.mean() / len(errors) ** 0.5
    return f"{10 * math.log10(ratio):+.2f} +- {10 / math.log(10) * deviation:.2f} dB from {name}"


def paper(draws, seed):
    """80 x 80, rank 4, 20% Gaussian measurements, 15 dB. Each A serves 20 draws."""
    shape, errors, bounds = (80, 80), [], []
    for draw in range(seed * draws, (seed + 1) * draws):
        if not errors or draw % 20 == 0:
            A = experiments.gaussian_operator(shape, 1280, seed=draw)
        X = experiments.prony_hankel(shape, 4, seed=draw)
        y, variance = experiments.measure(A, X, 15, seed=draw)
        errors.append(float((torchlr.recover(A, y, 4, shape=shape, structure="hankel").matrix() - X).square().sum()))
        bounds.append(float(torchlr.crb(A, X, 4, variance=variance, structure="hankel").value))
    return excess(errors, bounds)


def lightly_damped(draws, seed, real, length=1023, count=3):
    """Three sinusoids, 10% seen, 10 dB. The bound is worked out here, from the modes' own derivatives.

    Least squares on those derivatives, at the truth, meets the bound on average. A comparison with it on the same
    draws has a fraction of the sampling error.
    """
    random, t = np.random.default_rng(seed), np.arange(length)
    weights = np.minimum(t + 1, length - t)  # errors are those of the Hankel matrix
    signals, data, bounds, efficient = [], [], [], []
    for _ in range(draws):
        frequency = random.uniform(0.02, 0.48, count) if real else random.random(count)
        modes = np.exp(np.outer(t, 2j * np.pi * frequency - random.uniform(0, 2 / length, count)))
        signal = modes @ (random.uniform(1, 1.5, count) * np.exp(2j * np.pi * random.random(count)))
        tangent = np.hstack([modes, modes * t[:, None] / length])
        noise = random.standard_normal((length, 2)) @ np.array([1, 1j])
        if real:
            signal, tangent = signal.real, np.hstack([tangent.real, tangent.imag])
        variance, seen = np.mean(abs(signal) ** 2) / 10, random.random(length) < 0.1
        data.append(np.where(seen, signal + variance**0.5 * (noise.real if real else noise / 2**0.5), np.nan))
        information = tangent[seen].conj().T @ tangent[seen] / variance
        bounds.append(np.trace(np.linalg.solve(information, tangent.conj().T * weights @ tangent)).real)
        noise = (data[-1] - signal)[seen]
        efficient.append(abs(tangent @ np.linalg.lstsq(tangent[seen], noise, rcond=None)[0]) ** 2 @ weights)
        signals.append(signal)
    fit = torchlr.recover_signal(np.stack(data), count * (1 + real))
    errors = abs(fit.signal.numpy() - np.stack(signals)) ** 2 @ weights
    return f"{excess(errors, bounds)}, {excess(errors, efficient, 'the efficient estimate')}"


def trend_and_close_pair(draws, seed, length=512):
    """A quadratic plus two sinusoids 0.2 to 0.9 FFT bins apart, noiseless, 30% seen."""
    random, t = np.random.default_rng(seed), np.arange(length)
    signals = []
    for _ in range(draws):
        pair = random.uniform(0.02, 0.48) + np.array([0, random.uniform(0.2, 0.9) / length])
        waves = np.cos(2 * np.pi * (np.outer(t, pair) + random.random(2))) @ random.uniform(0.5, 1.5, 2)
        signals.append(np.polyval(3 * random.standard_normal(3), t / length) + waves)
    truth = np.stack(signals)
    fit = torchlr.recover_signal(np.where(random.random(truth.shape) < 0.3, truth, np.nan), 7)
    errors = np.linalg.norm(fit.signal.numpy() - truth, axis=1) / np.linalg.norm(truth, axis=1)
    return f"largest error {errors.max():.1e}"


def co2(rank):
    """The fit, and its RMSE on six hidden half-years."""
    x = np.genfromtxt(CO2, delimiter=",", skip_header=1, usecols=1)
    hidden = np.zeros(len(x), bool)
    for start in range(400, 2200, 300):
        hidden[start : start + 26] = True
    fit = torchlr.recover_signal(np.where(hidden, np.nan, x), rank)
    return fit, np.nanmean((fit.signal.numpy() - x)[hidden] ** 2) ** 0.5


def mr_scan(folder, rank):
    """The fit, and its relative error on the hidden half."""
    x = np.load(folder / "mrs_press_1h.npz")["fid"]
    hidden = np.random.default_rng(0).random(len(x)) < 0.5
    hidden[:4] = False
    fit = torchlr.recover_signal(np.where(hidden, np.nan, x), rank)
    return fit, np.linalg.norm((fit.signal.numpy() - x)[hidden]) / np.linalg.norm(x[hidden])


def tides(folder, rank):
    """The fit with half the hours hidden, and the relative error of each main period."""
    x = np.load(folder / "tide_honolulu_2010.npz")["height"].astype(float)
    fit = torchlr.recover_signal(np.where(np.random.default_rng(0).random(len(x)) < 0.5, np.nan, x), rank)
    periods = 1 / fit.modes().frequency
    return fit, {name: float((periods / period - 1).abs().min()) for name, period in TIDES.items()}


def lanczos(folder):
    """Relative errors of the residual sum of squares, the parameters and their standard deviations."""
    path = folder / "Lanczos3.dat"
    y = torch.from_numpy(np.loadtxt(path, skiprows=60, usecols=0))
    certified = torch.from_numpy(np.loadtxt(path, skiprows=40, max_rows=6, usecols=(4, 5)))
    fit = torchlr.recover_signal(y, 3)
    modes = fit.modes(interval=0.05)
    found = (torch.stack([part.amplitude, part.damping], 1).flatten() for part in (modes, modes.stderr))
    errors = [float((ours / theirs - 1).abs().max()) for ours, theirs in zip(found, certified.T, strict=True)]
    return abs(float((fit.signal - y).square().sum()) / 1.6117193594e-8 - 1), *errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--data", type=Path, help="a folder with Lanczos3.dat, mrs_press_1h.npz and tide_honolulu_2010.npz"
    )
    options = parser.parse_args()
    draws, seed, folder = options.draws, options.seed, options.data
    print(f"The paper's setting, {draws} draws: {paper(draws, seed)}")
    for kind in ("real", "complex"):
        print(f"Lightly damped, {kind}, {draws} draws: {lightly_damped(draws, seed, kind == 'real')}")
    print(f"Trend and a close pair, 50 draws: {trend_and_close_pair(50, seed)}")
    for rank in (12, "auto"):
        fit, error = co2(rank)
        print(f"CO2, rank={rank} ({int(fit.rank)}): RMSE {error:.3f}")
    if folder is None:
        return
    for rank in (20, "auto"):
        fit, error = mr_scan(folder, rank)
        print(f"MR scan, rank={rank} ({int(fit.rank)}): error {error:.4f}")
    errors = ", ".join(f"{name} {error:.4%}" for name, error in tides(folder, 16)[1].items())
    print(f"Tides, rank=16: periods off by {errors}")
    print("Lanczos3: residual off by {:.0e}, parameters by {:.0e}, deviations by {:.0e}".format(*lanczos(folder)))


if __name__ == "__main__":
    main()
