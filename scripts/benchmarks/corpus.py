"""Errors, statuses and CPU times on a wide corpus, beside a release's (docs/benchmarks/corpus.md).

The release's figures come from the frozen file, or with `--beside` from a checkout of it that takes turns with this
one. `--freeze` writes the figures of whichever torchlr is imported. The timer that cuts a case off needs Unix.
"""

import argparse
import json
import multiprocessing
import re
import signal
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

FROZEN = Path(__file__).with_name("corpus_47e76aa.json")
EXACT = 1e-9  # errors below this are all alike


class OutOfTime(BaseException):
    pass


def prepare(checkout):
    """Set a worker up to import the torchlr of `checkout`, on one thread."""
    if checkout is not None:
        sys.path.insert(0, str(checkout))
    import torch

    def interrupt(*_):
        raise OutOfTime

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, interrupt)


@cache
def cases(part, folder):
    import corpus_cases

    return {case.name: case for case in corpus_cases.PARTS[part](folder)}


def names(part, folder):
    return list(cases(part, folder))


def parts(with_data):
    import corpus_cases

    return [part.__name__ for part in (*corpus_cases.REAL * with_data, *corpus_cases.SYNTHETIC)]


def measured(part, folder, name, limit):
    """The figures of one run, with no error if it took over `limit` seconds."""
    case, start = cases(part, folder)[name], time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        fit = case.fit()
    except OutOfTime:
        return {"seconds": limit}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    seconds, status = time.process_time() - start, 0
    for flags in fit.status.unique().tolist():
        status |= flags
    error = float(f"{case.error(fit):.5g}")
    return {"error": error, "status": status, "rank": int(fit.rank.max()), "seconds": round(seconds, 3)}


def worded(figures):
    if "error" not in figures:
        return f"cut off at {figures['seconds']:g} s"
    return "{error:.5g}, status {status}, rank {rank}, {seconds:.2f} s".format(**figures)


def summary(part, pairs):
    """One line on the cases that both finished."""
    pairs = [(new, old) for new, old in pairs if "error" in new and "error" in old]
    if not pairs:
        return f"{part}: nothing to compare"
    seconds = sum(new["seconds"] for new, _ in pairs) / sum(old["seconds"] for _, old in pairs)
    if all(figures["error"] % 1 == 0 for pair in pairs for figures in pair):
        errors = "{:g} misses against {:g}".format(*(sum(pair[k]["error"] for pair in pairs) for k in (0, 1)))
    else:
        ratios = [max(new["error"], EXACT) / max(old["error"], EXACT) for new, old in pairs]
        errors = f"errors {min(ratios):.3f} to {max(ratios):.3f} times, median {statistics.median(ratios):.3f}"
    return f"{part}, {len(pairs)} cases: {errors}; {seconds:.2f} times the time"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="those of corpus_cases.py (default: all that the data allow)")
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--only", default="", help="a pattern that the name of a case must contain")
    parser.add_argument("--beside", type=Path, help="a checkout of the release")
    parser.add_argument("--freeze", type=Path, help="a file to add this run's figures to")
    parser.add_argument("--limit", type=float, default=20, help="CPU seconds for one case (default: 20)")
    parser.add_argument("--repeats", type=int, default=1, help="the quickest of so many runs counts")
    args = parser.parse_args()
    frozen = json.loads(FROZEN.read_text()) if FROZEN.exists() else {}
    workers = [
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare, (checkout,))
        for checkout in ([None] if args.beside is None else [None, args.beside])
    ]
    for part in args.parts or workers[0].submit(parts, args.data is not None).result():
        pairs, found = [], {}
        for name in filter(re.compile(args.only).search, workers[0].submit(names, part, args.data).result()):
            runs = [
                [worker.submit(measured, part, args.data, name, args.limit).result() for worker in workers]
                for _ in range(args.repeats)
            ]
            new, *old = (min(own, key=lambda figures: figures["seconds"]) for own in zip(*runs, strict=True))
            old = old[0] if old else frozen.get(part, {}).get(name)
            print(f"  {name}: {worded(new)}" + (f" | {worded(old)}" if old else ""), flush=True)
            pairs.append((new, old or {}))
            found[name] = new
        print(summary(part, pairs), flush=True)
        if args.freeze:
            kept = json.loads(args.freeze.read_text()) if args.freeze.exists() else {}
            args.freeze.write_text(json.dumps(kept | {part: kept.get(part, {}) | found}, indent=1) + "\n")
    for worker in workers:
        worker.shutdown()


if __name__ == "__main__":
    main()
