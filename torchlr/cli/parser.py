"""The command's arguments. This file imports nothing heavy, so that --help answers at once."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchlr import __version__

_EXAMPLES = """\
examples:
  torchlr signal co2.csv -o filled.csv --plot co2.png
  torchlr complete ratings.csv --holdout 0.1 -o fit.tlr
  torchlr predict fit.tlr --at ann Heat
  torchlr recover A.npy y.npy --shape 20 30 --rank 2 -o X.npy

`torchlr COMMAND --help` lists a command's options."""
_FORMATS = "CSV, TSV, .xlsx, .parquet, .mtx, .npy, .npz or .mat (FILE:NAME picks a sheet or an array)"
_STRUCTURES = ("hankel", "toeplitz", "psd")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchlr",
        description="Recover a low-rank matrix, or a series, from few noisy measurements.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchlr {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose, add_arguments in (
        ("complete", "fill the holes of a table, or fit (row, column, value) triplets", _complete),
        ("signal", "fill, denoise and forecast a series, and find its modes", _signal),
        ("recover", "recover X from measurements y = A vec(X) + noise", _recover),
        ("identify", "find a state-space system from its inputs and outputs", _identify),
        ("predict", "read entries, each row's best columns or a forecast from a saved fit", _predict),
        ("crb", "the Cramer-Rao bound: the least error that an unbiased estimate can have", _crb),
        ("experiment", "run a Monte Carlo experiment from a TOML file", _experiment),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return parser


def _checked(convert: Callable[[str], Any], holds: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def check(text: str) -> Any:
        try:
            if holds(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, but is {text!r}")

    return check


def _or_auto(convert: Callable[[str], Any], least: float, wanted: str) -> Callable[[str], Any]:
    number = _checked(convert, lambda value: least <= value < math.inf, f"auto or {wanted}")
    return lambda text: text if text == "auto" else number(text)


_count = _checked(int, lambda value: value > 0, "a whole number above 0")
_natural = _checked(int, lambda value: value >= 0, "a whole number, 0 or more")
_amount = _checked(float, lambda value: 0 <= value < math.inf, "a number, 0 or more")
_fraction = _checked(float, lambda value: 0 < value < 1, "a fraction between 0 and 1, such as 0.1")
_number = _checked(float, lambda value: not math.isnan(value), "a number")
_separator = _checked(
    lambda text: {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text),
    lambda text: text == "::" or (len(text) == 1 and text.isascii() and text not in '"\r\n'),
    "one character, tab, space or ::",
)


def _complete(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_FORMATS)
    add = _add_fit(parser, "the table with its holes filled", "auto")
    add("--structure", choices=_STRUCTURES, help="a structure that the matrix has")
    add("--offsets", action=argparse.BooleanOptionalAction,
        help="give each row and column an offset (default: with --rank auto, if the data call for it)")  # fmt: skip
    add("--row-features", metavar="FILE", help="a line for each row: its label, then numbers or categories")
    add("--init", metavar="FIT", help="go on from a saved fit, matched by label; FILE may have new rows and columns")
    add("--col-features", metavar="FILE", help="the same for the columns")
    _add_grids(add)
    _add_filling(parser)
    add = _add_reading(parser)
    add("--layout", choices=("table", "triplets"), help="whether a line is a row or one entry")
    add("--labels", action=argparse.BooleanOptionalAction, help="whether the first column names the rows")
    add("--columns", nargs="+", metavar="NAME", help="the columns to fit; for triplets ROW COLUMN VALUE")
    add("--mask", metavar="FILE", help="an array that is 1 where FILE is observed and 0 elsewhere")


def _signal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_FORMATS)
    add = _add_fit(parser, "the series with its gaps filled", 0.0)
    add("--window", type=_count, metavar="N", help="rows of the Hankel matrix (default: half the length)")
    add("--channels", action="store_true", help="fit the series together, as channels that share their modes")
    add("--ndim", type=_count, default=1, metavar="D", help="the array in FILE is a signal along its last D axes")
    parser.add_argument("--forecast", type=_natural, default=0, metavar="N", help="add N future samples")
    _add_filling(parser)
    _add_time(add := _add_reading(parser))
    add("--columns", nargs="+", metavar="NAME", help="the series to fit (default: every numeric column)")


def _recover(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help=f"the m x (N1 * N2) sensing matrix: {_FORMATS}")
    parser.add_argument("y", metavar="Y", help="the m measurements")
    parser.add_argument("--shape", nargs=2, type=_count, metavar=("N1", "N2"), required=True, help="of X")
    _add_sensing(parser)
    add = _add_fit(parser, "X", None)
    add("--real", action="store_true", help="X is real although A and Y are complex")
    _add_grids(add)
    _add_reading(parser)
    parser.set_defaults(min_value=None, max_value=None)


def _identify(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"the record, or only its inputs if Y is given: {_FORMATS}")
    add("y", metavar="Y", nargs="?", help="the outputs")
    add("--inputs", nargs="+", metavar="NAME", help="their columns, by name or number (default: the others)")
    add("--outputs", nargs="+", metavar="NAME", help="likewise (default: the others, or else the last)")
    add("--order", type=_or_auto(int, 1, "a whole number above 0"), default="auto",
        help="of states, besides those of a dead time (default: auto)")  # fmt: skip
    add("--center", action="store_true", help="subtract the mean of each input and output first")
    add("--at-rest", action="store_true", help="all was zero before the record, as in a step or impulse test")
    add("--robust", action="store_true", help="leave outliers of the outputs out of the fit, and list them")
    add("-o", "--out", type=Path, action="append", default=[],
        help="write A, B, C, D (.npz .mat) or the simulation (.csv .tsv .xlsx .parquet); repeatable")  # fmt: skip
    add("--plot", type=Path, metavar="FILE", help="draw the measured and the simulated outputs (.png .pdf .svg)")
    add("--holdout", type=_fraction, metavar="FRACTION", help="first fit without the end, and simulate that")
    add("--json", action="store_true", help="print the summary as JSON")
    _add_progress(add)
    _add_time(_add_reading(parser))


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a fit saved with -o FIT.tlr, Result.save or --checkpoint")
    wanted = parser.add_mutually_exclusive_group()
    wanted.add_argument("pairs", metavar="PAIRS", nargs="?", help="a CSV or TSV file of (row, column) labels")
    wanted.add_argument("--at", nargs=2, action="append", metavar=("ROW", "COLUMN"), help="one entry; repeatable")
    wanted.add_argument("--forecast", type=_count, metavar="N", help="the next N samples of a series")
    wanted.add_argument("--top", type=_count, metavar="K", help="the K columns with the largest values in each row")
    parser.add_argument("--row", action="append", help="with --top, only this row; repeatable")
    parser.add_argument("--exclude", metavar="FILE", help="with --top, skip the entries of this table or triplets")
    parser.add_argument("--unknown", choices=("raise", "prior"), default="raise",
                        help="what a label that the fit has not seen gets: an error, or the prior's mean")  # fmt: skip
    _add_predicted(parser.add_argument)
    parser.add_argument("-o", "--out", type=Path, action="append", default=[],
                        help="where to write them (default: standard output, as CSV); repeatable")  # fmt: skip
    parser.add_argument("--json", action="store_true", help="print them as JSON")
    add = _add_reading(parser)
    add("--layout", choices=("table", "triplets"), help="whether a line of the --exclude file is a row or one entry")
    add("--columns", nargs=2, metavar=("ROW", "COLUMN"), help="the columns of PAIRS to use")


def _crb(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", help="the sensing matrix, or the table, triplets or series that were observed")
    parser.add_argument("X", help="the true matrix, or a fit saved with -o FIT.tlr")
    parser.add_argument("-r", "--rank", type=_count, help="of X (default: the fit's, or X's numerical rank)")
    _add_sensing(parser, "the fit's estimate, or else 1")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    _add_time(add := _add_reading(parser))
    add("--layout", choices=("table", "triplets"), help="whether a line of A is a row or one entry")
    add("--labels", action=argparse.BooleanOptionalAction, help="whether the first column names the rows")
    add("--columns", nargs="+", metavar="NAME", help="the columns of A that were fitted")
    add("--mask", metavar="FILE", help="an array that is 1 where A is observed and 0 elsewhere")


def _experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", type=Path, help="a TOML file such as configs/quick.toml")
    parser.allow_abbrev = True  # scripts/experiment.py takes --tri for --trials
    parser.add_argument("-o", "--out", type=Path, metavar="FOLDER", help="(default: results/ and CONFIG's name)")
    parser.add_argument("--trials", type=_count, metavar="N", help="in place of the number in CONFIG")
    parser.add_argument("--restart", action="store_true", help="discard saved trials instead of resuming")
    _add_progress(parser.add_argument)


def _add_progress(add: Callable[..., object]) -> None:
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: at a terminal)")


def _add_filling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("values written").add_argument
    add("--denoise", action="store_true", help="write the fit in place of observed values too")
    add("--replace-outliers", action="store_true", help="write the fit in place of outliers; implies --robust")
    _add_predicted(add)


def _add_predicted(add: Callable[..., object]) -> None:
    add("--interval", type=_fraction, nargs="?", const=0.95, metavar="LEVEL",
        help="add low and high columns, which hold a value with this probability (0.95)")  # fmt: skip
    add("--min-value", type=_number, metavar="X", help="the least value to predict, such as 0 for counts")
    add("--max-value", type=_number, metavar="X", help="the greatest value to predict")


def _add_sensing(parser: argparse.ArgumentParser, variance: str = "equal for all") -> None:
    add = parser.add_argument
    add("--order", choices=("C", "F"), help="vec(X) runs along rows (C) or columns (F; the default for .mat)")
    add("--structure", choices=_STRUCTURES, help="a structure that X has")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--variance", metavar="V", help=f"of the noise: a number, or a file of m (default: {variance})")
    noise("--covariance", metavar="FILE", help="the m x m covariance of the noise")


def _add_grids(add: Callable[..., object]) -> None:
    add("--row-grid", nargs="+", type=_count, metavar="N", help="the rows are the points of a grid of these sizes")
    add("--col-grid", nargs="+", type=_count, metavar="N", help="the same for the columns")


def _add_fit(parser: argparse.ArgumentParser, output: str, ridge: object) -> Callable[..., object]:
    add = parser.add_argument
    add("-r", "--rank", type=_or_auto(int, 1, "a whole number above 0"), default="auto", help="(default: auto)")
    add("-o", "--out", type=Path, action="append", default=[],
        help=f"write {output} (.csv .tsv .xlsx .parquet .npy .npz .mat .mtx), or save the fit (.tlr); "
        "repeatable")  # fmt: skip
    add("--plot", type=Path, metavar="FILE", help="draw the fit (.png .pdf .svg)")
    add("--holdout", type=_fraction, metavar="FRACTION", help="first measure the error on values kept from a fit")
    add("--robust", action="store_true", help="leave outliers out of the fit, and list them")
    add("--json", action="store_true", help="print the summary as JSON")
    add = parser.add_argument_group("solver").add_argument
    add("--method", choices=("auto", "als", "ale", "adls", "gauss_newton"), default="auto")
    shown = "auto; 0 with --structure, or with --rank and no grid" if ridge is None else ridge
    add("--ridge", type=_or_auto(float, 0, "a number, 0 or more"), default=ridge, help=f"(default: {shown})")
    add("--tol", type=_amount, help="stop when an iteration changes the fit by this fraction")
    add("--max-iter", type=_count, metavar="N", help="the most iterations")
    add("--seed", type=_natural, default=0, help="for the start and the holdout (default: 0)")
    add("--checkpoint", type=Path, metavar="FILE", help="save here as the solve goes, and resume from here")
    add("--checkpoint-every", type=_amount, default=60.0, metavar="SECONDS", help="(default: 60)")
    _add_progress(add)
    return add


def _add_reading(parser: argparse.ArgumentParser) -> Callable[..., object]:
    add = parser.add_argument_group(
        "reading", "Worked out from the file; a message says when one is needed."
    ).add_argument
    add("--encoding", metavar="NAME", help="the code page, such as cp1251")
    add("--sep", type=_separator, metavar="CHAR", help="between cells: a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--skip", type=_natural, default=0, metavar="N", help="lines to skip at the top")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line names the columns")
    add("--missing", action="append", metavar="TEXT", help="a value that means missing, such as -999; repeatable")
    add("--empty-rows", choices=("gap", "skip"), help="what an empty row is, where rows have no labels")
    return add


def _add_time(add: Callable[..., object]) -> None:
    add("--time", metavar="NAME", help="the time column's name or number, or none")
    add("--dates", choices=("dmy", "mdy"), help="whether 01/02/2024 has the day or the month first")
    add("--step", help="move each row to the nearest step: a number, or 30s, 15min, 1h, 7d, 1mo, 1y")
