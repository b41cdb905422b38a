"""Many channels: sensor panels, k-space and NMR, beside simple baselines. All defaults, and CPU seconds."""

import math
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import scipy.io
import scipy.signal
import torch

import torchlr

GAPS = "scattered", "days", "blackout"
PANELS = "nyc_pickups", "pm10_germany", "hangzhou"


def panel(folder, name):
    """The values (series, times), NaN where they are unknown, and the samples in a period."""
    if name == "hangzhou":
        counts = scipy.io.loadmat(folder / "hangzhou_tensor.mat")["tensor"].reshape(80, -1)
        return np.where(counts == 0, np.nan, counts), 108
    with np.load(folder / f"{name}.npz") as saved:
        return saved["X"].astype(float), int(saved["period"])


def hidden_cells(shape, period, kind, seed):
    """40% of the cells, 40% of each series' periods, or 30% of the spans of six steps in all series at once."""
    random, times = np.random.RandomState(seed), np.arange(shape[1])
    if kind == "scattered":
        return random.rand(*shape) < 0.4
    if kind == "days":
        return (random.rand(shape[0], shape[1] // period) < 0.4)[:, times // period]
    return np.broadcast_to((random.rand(math.ceil(shape[1] / 6)) < 0.3)[times // 6], shape)


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.abs(errors) ** 2)))


def interpolated(x):
    times = np.arange(x.shape[1])
    return np.array([np.interp(times, times[~np.isnan(row)], row[~np.isnan(row)]) for row in x])


def profile(x, period, length):
    """Each series' mean at each phase for `length` samples, interpolated over phases that it never shows."""
    cycles = np.pad(x, ((0, 0), (0, -x.shape[1] % period)), constant_values=np.nan).reshape(len(x), -1, period)
    return interpolated(np.nanmean(cycles, 1))[:, np.arange(length) % period]


def baselines(x, period):
    """Interpolation, the profiles of one and of seven periods with an interpolated remainder, and `complete`."""
    seasons = [profile(x, cycle, x.shape[1]) for cycle in (period, 7 * period)]
    return interpolated(x), *(season + interpolated(x - season) for season in seasons), torchlr.complete(x).fill(x)


def fitted(x, **options):
    """The CPU seconds of the fit and its fill, the fit, and the fill."""
    start = time.process_time()
    fit = torchlr.recover_signal(x, channels=True, **options)
    filled = fit.fill(x)
    return time.process_time() - start, fit, filled


def coverage(interval, truth, where=True):
    low, high = map(np.asarray, interval)
    return ((low <= truth) & (truth <= high))[where & ~np.isnan(truth)].mean()


def gaps(args):
    print("panel, gaps: interpolation / period profile / seven-period profile / complete")
    for name in args.panels:
        truth, period = panel(args.data, name)
        for kind in GAPS:
            hidden = hidden_cells(truth.shape, period, kind, args.seed)
            x = np.where(hidden, np.nan, truth)
            seconds, fit, filled = fitted(x)
            others = " / ".join(f"{rmse((other - truth)[hidden]):.3g}" for other in baselines(x, period))
            held = coverage(fit.fill_interval(x), truth, hidden)
            ours = f"{rmse((filled - truth)[hidden]):.3g} at rank {int(fit.rank)} in {seconds:.1f} s, {held:.1%} held"
            print(f"{name}, {kind}: {others}; torchlr {ours}", flush=True)


def forecasts(args):
    """One period ahead, from the end of the record and from three earlier origins."""
    print("period profile / seven-period profile / torchlr")
    for name in args.panels:
        truth, period = panel(args.data, name)
        errors, held = [], []
        for back in (1, 3, 5, 7):
            end = truth.shape[1] - back * period
            past, future = truth[:, :end], truth[:, end : end + period]
            fit = torchlr.recover_signal(past, channels=True)
            seasons = (profile(past, cycle, end + period)[:, end:] for cycle in (period, 7 * period))
            errors.append([rmse(ahead - future) for ahead in (*seasons, fit.forecast(period).numpy())])
            held.append(coverage(fit.forecast_interval(period), future))
        last, pooled = (
            " / ".join(f"{one:.3g}" for one in row) for row in (errors[0], np.mean(np.square(errors), 0) ** 0.5)
        )
        print(f"{name}: last {last}; all {pooled}; {np.mean(held):.1%} held")


def _origin_and_destination(folder, step, seed):
    warnings.simplefilter("ignore")
    truth = panel(folder, "nyc_od")[0]
    hidden = hidden_cells(truth.shape, 24, "scattered", seed)
    truth, hidden = truth[::step], hidden[::step]
    x = np.where(hidden, np.nan, truth)
    seconds, _, filled = fitted(x)
    ours = f"{rmse((filled - truth)[hidden]):.3g} in {seconds:.1f} s and {harness.peak_gb():.2f} GB"
    return f"{len(x)} series: torchlr {ours}; complete {rmse((torchlr.complete(x).fill(x) - truth)[hidden]):.3g}"


def scaling(args):
    for step in (10, 1):
        print("nyc_od,", harness.in_fresh_process(_origin_and_destination, args.data, step, args.seed), flush=True)
    for channels in (5, 50, 500):
        random, times = np.random.default_rng(args.seed), np.arange(500)
        x = 4 * np.sin(2 * np.pi * times / 24 + random.uniform(0, 6, (channels, 1)))
        x += scipy.signal.lfilter([0.4], [1, -0.9], random.normal(size=x.shape)) + 0.3 * random.normal(size=x.shape)
        seconds, fit, _ = fitted(np.where(random.random(x.shape) < 0.1, np.nan, x))
        print(f"One cycle in {channels} wandering channels: rank {int(fit.rank)} in {seconds:.1f} s", flush=True)


def sake(x, rank, window=5, steps=100):
    """Shin et al.'s alternation between the data and a block Hankel matrix of this rank."""
    holes, estimate = x.isnan(), x.nan_to_num(0)
    overlaps = torch.nn.functional.fold(torch.nn.functional.unfold(torch.ones_like(x), window), x.shape[1:], window)
    for _ in range(steps):
        patches = torch.nn.functional.unfold(estimate, window)
        basis = torch.linalg.eigh(patches @ patches.mH).eigenvectors[:, -rank:]
        projected = torch.nn.functional.fold(basis @ (basis.mH @ patches), x.shape[1:], window) / overlaps
        estimate = torch.where(holes, projected, x)
    return estimate


def kspace(args):
    """The central 64 x 64 of eight coils, sampled more densely toward the centre, with no calibration region."""
    truth = torch.from_numpy(np.load(args.data / "kspace_brain.npz")["x"][:, 58:122, 83:147].copy())
    radius = torch.hypot(*torch.meshgrid([torch.arange(64) - 32.0] * 2, indexing="ij"))
    lots = torch.rand(64, 64, generator=torch.Generator().manual_seed(args.mask_seed))
    measured = truth[0] != 0
    kept = measured & ((lots < 0.25 + 0.4 * torch.exp(-radius.square() / 100)) | (radius < 3))
    x, scored = truth.masked_fill(~kept, torch.nan), measured & ~kept
    runs = {"torchlr": lambda: fitted(x, ndim=2)[2]} | {f"SAKE, rank {r}": lambda r=r: sake(x, r) for r in (40, 50, 60)}
    for name, run in runs.items():
        seconds, filled = harness.timed(run)
        print(f"{name}: {(filled - truth)[:, scored].norm() / truth[:, scored].norm():.3f} in {seconds:.1f} s")


def soft_thresholding(x, steps):
    """Iterative soft thresholding of each trace's spectrum, with a falling threshold."""
    padded = torch.cat([x, x + torch.nan], 1)
    estimate = padded.nan_to_num(0)
    top = torch.fft.fft(estimate).abs().amax()
    for step in range(steps):
        spectrum = torch.fft.fft(estimate)
        shrunk = spectrum.sgn() * (spectrum.abs() - top * 0.98 ** (step + 1)).clamp(min=0)
        estimate = torch.where(padded.isnan(), torch.fft.ifft(shrunk), padded)
    return estimate[:, : x.shape[1]]


def nmr(args):
    """A quarter of the increments, early ones more often. The error is that of the spectrum's peaks."""
    truth = torch.from_numpy(np.load(args.data / "nmr_traces.npz")["x"])
    times = torch.arange(128) / 128

    def spectrum(traces):
        return torch.fft.fft(traces * torch.cos(math.pi / 2 * times), 256)

    peaks = spectrum(truth).abs() > 5 * spectrum(truth).abs().median() / 1.177  # five deviations of the noise
    for seed in range(args.mask_seed, args.mask_seed + 3):
        odds = torch.exp(-2 * times).masked_fill(times == 0, 1e6)
        kept, x = torch.multinomial(odds, 32, generator=torch.Generator().manual_seed(seed)), truth + torch.nan
        x[:, kept] = truth[:, kept]
        seconds, _, filled = fitted(x)
        fills = filled, *(soft_thresholding(x, steps) for steps in (100, 200, 400))
        ours, *others = (spectrum(one - truth)[peaks].norm() / spectrum(truth)[peaks].norm() for one in fills)
        print(
            f"Schedule {seed}: torchlr {ours:.3f} in {seconds:.1f} s; soft thresholding {min(others):.3f}", flush=True
        )


def main():
    options = harness.parser(__doc__, device=False)
    options.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    options.add_argument("--panels", nargs="+", choices=PANELS, default=PANELS)
    options.add_argument("--seed", type=int, default=1000, help="of the panels' gaps")
    options.add_argument("--mask-seed", type=int, default=0, help="of the samples of k-space and NMR")
    parts, args = harness.chosen_parts(options, [gaps, forecasts, scaling, kspace, nmr])
    harness.clock = time.process_time
    warnings.simplefilter("ignore")
    fitted(np.random.default_rng(0).normal(size=(3, 50)).cumsum(1))  # imports are not timed
    harness.run_parts(parts, args)


if __name__ == "__main__":
    main()
