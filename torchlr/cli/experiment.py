"""`torchlr experiment`: the Monte Carlo runner."""

from argparse import Namespace

from torchlr import experiments
from torchlr.cli import say


def run(args: Namespace) -> None:
    try:
        report = experiments.run(
            args.config, args.out, trials=args.trials, restart=args.restart, progress=args.progress
        )
    except KeyboardInterrupt:
        say("the finished trials are saved; run again to go on from them")
        raise
    print(report)
    say("wrote " + ", ".join(str(path) for path in (report.table, report.figure) if path))
    if not report.figure:
        say("note: the figure needs matplotlib: pip install matplotlib")
