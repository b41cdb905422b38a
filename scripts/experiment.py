"""Run a Monte Carlo experiment: python scripts/experiment.py configs/quick.toml"""

import argparse
import sys


def main():
    parser = argparse.ArgumentParser(description="Run the Monte Carlo experiment in a TOML file.")
    parser.add_argument("config", help="such as configs/quick.toml")
    parser.add_argument("--out", help="the folder to write to (default: results/NAME)")
    parser.add_argument("--trials", type=int, help="overrides the file's number of trials")
    parser.add_argument("--restart", action="store_true", help="discard the trials saved in the folder")
    options = parser.parse_args()

    from torchlr.experiments import run

    try:
        report = run(options.config, options.out, trials=options.trials, restart=options.restart)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The finished trials are saved; run again to go on from them.\n")
    print(report)
    figure = report.figure or "no figure, which needs matplotlib: pip install 'torchlr[plot]'"
    print(f"Wrote {report.table} and {figure}", file=sys.stderr)


if __name__ == "__main__":
    main()
