"""Simulation fit on two records of the DaISy collection (docs/identification.md)."""

import argparse
import time
from pathlib import Path

import numpy as np

import torchlr

ORDERS = {"robot_arm": 8, "exchanger": 4}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with daisy.npz")
    records = np.load(parser.parse_args().data / "daisy.npz")
    print("| Record | `order` | States | Fit, % | CPU time, s |\n|---|---|---|---|---|")
    for name, stated in ORDERS.items():
        u, y = (records[name] - records[name].mean(0)).T
        half = len(u) // 2
        for order in (stated, "auto"):
            start = time.process_time()
            system = torchlr.identify(u[:half], y[:half], order)
            seconds = time.process_time() - start
            simulated = system.simulate(u[half:], system.fit_initial_state(u[half:], y[half:])).numpy()
            fit = 100 * (1 - np.linalg.norm(y[half:] - simulated) / np.linalg.norm(y[half:] - y[half:].mean()))
            print(f"| {name} | {order} | {int(system.order)} | {fit:.1f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
