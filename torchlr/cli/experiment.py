"""`torchlr experiment`: the Monte Carlo runner."""

from argparse import Namespace

from torchlr import experiments
from torchlr.cli import say


def run(args: Namespace) -> None:
    report = experiments.run(args.config, args.out, trials=args.trials, restart=args.restart, progress=args.progress)
    print(report)
    say("wrote " + ", ".join(str(path) for path in (report.table, report.figure) if path))
