"""Real images under simulated instruments, beside locally low-rank FISTA (docs/benchmarks/instruments.md).

The problems and FISTA come from the `problems.py` that is given by path. Times are CPU seconds on one thread.
"""

import inspect
import os
import runpy
import statistics
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import harness
import torch

import torchlr

# What `tune` found: the weight with the least error, and the fewest steps that come within 2% of it.
FISTA = {
    "mri_4_coils": (0.001, 50),
    "mri_1_coil": (0.0001, 50),
    "video_single_pixel": (0.0003, 100),
    "video_tomography": (0.0003, 50),
    "cube_single_pixel": (0.0001, 300),
    "cube_per_pixel": (0.0001, 300),
    "cube_coded_aperture": (0.0001, 300),
    "cube_tomography": (0.0003, 70),
    "mri_full_size": (0.001, 70),
}
WEIGHTS, STEPS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2), (25, 35, 50, 70, 100, 140, 200, 300)
BART_WEIGHTS = 3e-4, 1e-3, 3e-3, 1e-2


def problems(args):
    for name, make in args.source["PROBLEMS"].items():
        if args.only in name:
            yield name, make()


def relative(estimate, problem):
    return float((estimate - problem.X).norm() / problem.X.norm())


def operator(problem):
    return torchlr.LinearOperator(problem.forward, problem.adjoint, problem.shape)


def fista(args, problem, weight, steps):
    return args.source["fista"](problem, weight, steps, 7 if problem.grid[0] % 8 else 8)


def described(fit, problem):
    return f"{relative(fit.matrix(), problem):.4f}, rank {int(fit.rank)}, {torchlr.Status(int(fit.status)).name}"


def tune(args):
    """Walk from a middling weight to the best one, and then down the numbers of steps."""
    for name, problem in problems(args):
        errors = {}

        def error(k, problem=problem, errors=errors):
            if k not in errors:
                errors[k] = relative(fista(args, problem, WEIGHTS[k], STEPS[-1]), problem)
            return errors[k]

        k = len(WEIGHTS) // 2
        while (better := min((j for j in (k, k - 1, k + 1) if 0 <= j < len(WEIGHTS)), key=error)) != k:
            k = better
        steps = next(n for n in STEPS if relative(fista(args, problem, WEIGHTS[k], n), problem) <= 1.02 * error(k))
        print(f'"{name}": ({WEIGHTS[k]:g}, {steps}),  # {error(k):.4f}', flush=True)


def grids(args):
    ratios = []
    for name, problem in problems(args):
        ours = partial(torchlr.recover, operator(problem), problem.y, row_grid=problem.grid)
        seconds, (fit, theirs) = harness.in_turns([ours, partial(fista, args, problem, *FISTA[name])], args.repeats)
        soon, late = seconds.min(0)
        ratios.append(soon / late)
        every = torch.arange(problem.shape[0])[:, None], torch.arange(problem.shape[1])
        low, high = (bound.real for bound in fit.interval(*every))
        held = ((low <= problem.X.real) & (problem.X.real <= high)).double().mean()
        print(
            f"{name}: {described(fit, problem)}, {soon:.1f} s, intervals hold {held:.0%}; "
            f"FISTA {relative(theirs, problem):.4f}, {late:.1f} s; ratio {ratios[-1]:.2f}",
            flush=True,
        )
    print(f"median ratio {statistics.median(ratios):.2f}")


def no_grid(args):
    """The default call, and the grid of pixels that have been shuffled."""
    for name, problem in problems(args):
        seconds, fit = harness.timed(partial(torchlr.recover, operator(problem), problem.y))
        order = torch.randperm(problem.shape[0], generator=torch.Generator().manual_seed(0))
        shuffled = torchlr.LinearOperator(
            lambda X, p=problem, back=order.argsort(): p.forward(X[back]),  # noqa: B008
            lambda v, p=problem, order=order: p.adjoint(v)[order],
            problem.shape,
        )
        misled = torchlr.recover(shuffled, problem.y, row_grid=problem.grid).matrix()[order.argsort()]
        print(
            f"{name}: {described(fit, problem)}, {seconds:.1f} s; shuffled {relative(misled, problem):.4f}", flush=True
        )


def pics(problem, weight, steps, folder):
    """BART's locally low-rank fit of an MRI problem with even sides, and its CPU seconds."""
    scanner = inspect.getclosurevars(problem.forward).nonlocals
    maps, kept, (h, w) = scanner["maps"], scanner["kept"], problem.grid
    kspace = problem.y.new_zeros(len(maps), len(kept), w, h)
    kspace[:, kept] = problem.y.reshape(len(maps), -1, h)
    signs = (-1) ** (torch.arange(w)[:, None] + torch.arange(h) + (h + w) // 2)  # BART's transform is centred
    kspace = torch.fft.fftshift(kspace * signs, (2, 3))
    for name, data in (("kspace", kspace), ("maps", maps)):  # column-major, with coils on axis 3 and time on axis 10
        (folder / f"{name}.hdr").write_text(f"# Dimensions\n{h} {w} 1 {len(maps)} {'1 ' * 6}{data.shape[1]}\n")
        data.transpose(0, 1).to(torch.complex64).numpy().tofile(folder / f"{name}.cfl")
    command, before = f"bart pics -S -b 8 -i {steps} -R L:7:7:{weight} kspace maps image", os.times()
    subprocess.run(
        command.split(), cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, check=True
    )
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    image = torch.frombuffer(bytearray((folder / "image.cfl").read_bytes()), dtype=torch.complex64)
    return image.reshape(len(kept), w, h).permute(2, 1, 0).reshape(problem.shape), seconds


def bart(args):
    """BART on the MRI problems, at the best of some weights. It needs the `bart` command."""
    for name, problem in problems(args):
        if name.startswith("mri"):
            with tempfile.TemporaryDirectory() as folder:
                runs = [pics(problem, weight, 100, Path(folder)) for weight in BART_WEIGHTS]
            errors = [relative(image, problem) for image, _ in runs]
            error, weight, (_, seconds) = min(zip(errors, BART_WEIGHTS, runs, strict=True))
            print(f"{name}: BART {error:.4f} at a weight of {weight:g}, {seconds:.1f} s", flush=True)


def main():
    parser = harness.parser(__doc__, device=False)
    parser.add_argument("--problems", type=Path, required=True, help="the file that builds them")
    parser.add_argument("--only", default="", help="a part of a problem's name")
    parts, args = harness.chosen_parts(parser, (grids, no_grid), tune, bart)
    args.source, harness.clock = runpy.run_path(args.problems), time.process_time
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchlr.RecoveryWarning)
    harness.run_parts(parts, args)


if __name__ == "__main__":
    main()
