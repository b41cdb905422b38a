"""Time the reading of a triplet file against a bare `pandas.read_csv`, each in a fresh process.

    python scripts/benchmarks/reading.py [--lines 10000000]

The target is at most twice the time of pandas, within 2 GB. torchlr's time includes the work that pandas
leaves to its caller: finding the layout, turning labels into indices and checking the values. Its memory
includes that of importing torch.
"""

import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

from torchlr.files import read_matrix

LINES = {"whole-number labels": "{},{},{}\n", "text labels": "user{},item{},{}\n"}


def write_triplets(path, line, count):
    rng = np.random.default_rng(0)
    with path.open("w") as stream:
        stream.write("user,item,rating\n")
        for done in range(0, count, 10**6):
            size = min(10**6, count - done)
            columns = (
                rng.integers(200_000, size=size),
                rng.integers(50_000, size=size),
                rng.normal(3, 1, size).round(3),
            )
            stream.writelines(map(line.format, *(column.tolist() for column in columns)))


def measure(read, path):
    start = time.process_time()
    read(path)
    return time.process_time() - start, harness.peak_gb()


def main():
    parser = harness.parser(__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=10**7)
    args = parser.parse_args()
    print(harness.machine())
    print("| File | pandas (CPU s) | torchlr (CPU s) | Ratio | torchlr peak (GB) |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "triplets.csv")
        for name, line in LINES.items():
            harness.in_fresh_process(write_triplets, path, line, args.lines)
            (theirs, _), (ours, peak) = (
                np.median([harness.in_fresh_process(measure, read, path) for _ in range(args.repeats)], axis=0)
                for read in (pd.read_csv, read_matrix)
            )
            print(f"| {name} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.2f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
