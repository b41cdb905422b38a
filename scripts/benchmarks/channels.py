"""Signals with several channels or dimensions: distance from the bound, scaling, and real records. All defaults."""

import argparse
import contextlib
import io
import time
from pathlib import Path

import harness
import numpy as np
from series_accuracy import excess

import torchlr

CHECKS = "bound", "scaling", "ecg", "seismic"


def exponentials(random, grid, count, real):
    """Lightly damped modes (samples, count) at random frequencies, and their times (ndim, samples)."""
    times, shape = np.indices(grid).reshape(len(grid), -1), (len(grid), count)
    frequency = random.uniform(0.02, 0.48, shape) if real else random.random(shape)
    return np.exp(times.T @ (2j * np.pi * frequency - random.uniform(0, 2, shape) / np.array(grid)[:, None])), times


def near_the_bound(channels, grid, real, draws, seed, count=3):
    """Three modes, 10% seen, 10 dB, rank="auto". The bound is worked out here, from the modes' own derivatives."""
    random, signals, data, bounds = np.random.default_rng(seed), [], [], []
    for _ in range(draws):
        modes, times = exponentials(random, grid, count, real)
        amplitudes = random.uniform(1, 1.5, (channels, count)) * np.exp(2j * np.pi * random.random((channels, count)))
        terms = (amplitudes[:, None] * modes).reshape(-1, count)
        ramps = np.tile(times / np.array(grid)[:, None], channels)
        tangent = np.hstack([np.kron(np.eye(channels), modes), *(terms * ramp[:, None] for ramp in ramps)])
        signal, noise = terms.sum(1), random.standard_normal((len(terms), 2)) @ np.array([1, 1j])
        if real:
            signal, tangent = signal.real, np.hstack([tangent.real, tangent.imag])
        variance, seen = np.mean(abs(signal) ** 2) / 10, random.random(len(signal)) < 0.1
        data.append(np.where(seen, signal + variance**0.5 * (noise.real if real else noise / 2**0.5), np.nan))
        information = tangent[seen].conj().T @ tangent[seen] / variance
        bounds.append(np.trace(np.linalg.solve(information, tangent.conj().T @ tangent)).real)
        signals.append(signal)
    fit = torchlr.recover_signal(np.reshape(data, (draws, channels, *grid)), channels=True, ndim=len(grid))
    errors = (abs(fit.signal.numpy().reshape(draws, -1) - signals) ** 2).sum(1)
    return f"{excess(errors, bounds)}; the true rank in {int((fit.rank == count * (1 + real)).sum())} of {draws}"


def large(side, seed):
    """Seconds, error and peak memory for a noiseless complex square of rank 10, 2% seen."""
    random = np.random.default_rng(seed)
    exponents = 2j * np.pi * random.random((2, 10)) - random.uniform(0, 2 / side, (2, 10))
    rows, cols = np.exp(np.arange(side)[:, None] * exponents[:, None])
    signal = rows * random.uniform(1, 2, 10) @ cols.T
    x = np.where(random.random(signal.shape) < 0.02, signal, np.nan)
    torchlr.recover_signal(np.ones((4, 4)), 1, ndim=2)  # imports are not timed
    seconds, fit = harness.timed(lambda: torchlr.recover_signal(x, 10, ndim=2))
    return seconds, np.linalg.norm(fit.signal.numpy() - signal) / np.linalg.norm(signal), harness.peak_gb()


def ecg(folder):
    """The RMSE on 100 hidden samples of each standardised channel."""
    truth = np.load(folder / "daisy.npz")["foetal_ecg"].T
    truth = (truth - truth.mean(1, keepdims=True)) / truth.std(1, keepdims=True)
    since = np.arange(truth.shape[1]) - (50 + 110 * np.arange(len(truth)))[:, None]
    x = np.where((since >= 0) & (since < 100), np.nan, truth)
    fit = torchlr.recover_signal(x, channels=True)
    modes, whole = (np.mean((values - truth)[np.isnan(x)] ** 2) ** 0.5 for values in (fit.signal.numpy(), fit.fill(x)))
    return f"rank {int(fit.rank)}, RMSE {whole:.3f} (the modes alone {modes:.3f})"


def by_frequency(cube, rank):
    """The cube (times, rows, columns) with its NaN traces filled, by a fit of each frequency up to 100 Hz."""
    spectrum, band = np.fft.rfft(cube, axis=0), np.fft.rfftfreq(len(cube), 0.004) <= 100
    spectrum[band] = torchlr.recover_signal(spectrum[band], rank, ndim=2).fill(spectrum[band])
    return np.fft.irfft(np.nan_to_num(spectrum), len(cube), axis=0)


def by_pydrr(cube, rank):
    """The same by damped rank reduction, with that package's default damping and iterations."""
    np.complex_, np.mat = np.complex128, np.asmatrix  # pydrr predates NumPy 2
    import pydrr

    with contextlib.redirect_stdout(io.StringIO()):
        return pydrr.drr3drecon(np.nan_to_num(cube), ~np.isnan(cube) * 1.0, flow=0, fhigh=100, dt=0.004, N=rank)


def seismic(folder, peer):
    """Half of the traces hidden: the SNR on those, and the time."""
    truth = np.load(folder / "seismic.npz")["cube"].astype(float)
    hidden = np.random.default_rng(0).random(truth.shape[1:]) < 0.5
    torchlr.recover_signal(np.ones((4, 4)), 1, ndim=2)
    for name, method, rank in [("torchlr", by_frequency, "auto"), ("torchlr", by_frequency, 12)] + peer * [
        ("pydrr", by_pydrr, 12)
    ]:
        start, cpu = time.perf_counter(), time.process_time()
        errors = method(np.where(hidden, np.nan, truth), rank) - truth
        snr = 10 * np.log10((truth[:, hidden] ** 2).sum() / (errors[:, hidden] ** 2).sum())
        seconds = f"{time.perf_counter() - start:.1f} s ({time.process_time() - cpu:.1f} s of CPU)"
        print(f"Seismic cube, {name}, rank {rank}: {snr:.2f} dB in {seconds}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=CHECKS)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="a folder with daisy.npz and seismic.npz")
    parser.add_argument("--no-pydrr", action="store_true", help="skip the peer")
    options = parser.parse_args()
    print(harness.machine())
    for channels, grid in [(8, (512,)), (1, (64, 48))] if "bound" in options.only else []:
        for kind in ("real", "complex"):
            outcome = near_the_bound(channels, grid, kind == "real", options.draws, options.seed)
            print(f"{channels} x {grid}, {kind}: {outcome}", flush=True)
    for side in (512, 1620) if "scaling" in options.only else ():
        seconds, error, peak = harness.in_fresh_process(large, side, options.seed)
        print(f"{side} x {side}, rank 10, 2% seen: {seconds:.2f} s, error {error:.1e}, {peak:.2f} GB", flush=True)
    if options.data and "ecg" in options.only:
        seconds, outcome = harness.timed(lambda: ecg(options.data))
        print(f"Foetal ECG: {outcome} in {seconds:.1f} s", flush=True)
    if options.data and "seismic" in options.only:
        seismic(options.data, not options.no_pydrr)


if __name__ == "__main__":
    main()
