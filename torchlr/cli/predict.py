"""`torchlr predict`: entries or a forecast from a saved fit."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchlr
from torchlr.cli.arguments import check_output, read_options
from torchlr.cli.summary import show
from torchlr.files import Matrix, ReadOptions, Series, TimeAxis, writers
from torchlr.files.cells import clean_label
from torchlr.files.data import check_cells
from torchlr.files.readers import open_sheet
from torchlr.labelled.labels import Axis

if TYPE_CHECKING:
    from torchlr.results.result import Result


def run(args: Namespace) -> None:
    if args.out:
        check_output(args.out, "-o", writers.SUFFIXES, (args.fit, args.pairs))
    result = torchlr.load(args.fit)
    if args.at or args.pairs:
        _entries(result, args)
    elif args.forecast or result.metadata.get("command") == "signal":
        _series(result, args)
    else:
        _check_single(result, args)
        check_cells(result.shape, "the whole matrix", "name the entries with --at or a PAIRS file")
        X, labels = result.matrix().numpy(), result.metadata
        row_labels, col_labels = (list(map(str, axis.labels)) if axis.labels else None for axis in _axes(result))
        like = Matrix(X, row_labels, col_labels, labels.get("row_name", ""))
        rows = writers.table_rows(X, like)
        _deliver(args, lambda path: writers.write_matrix(path, X, like), rows, lambda: {"matrix": X.tolist()})


def _axes(result: Result) -> tuple[Axis, Axis]:
    return Axis.of_fit(result.metadata, "row", result.shape[0]), Axis.of_fit(result.metadata, "column", result.shape[1])


def _check_single(result: Result, args: Namespace) -> None:
    if result.metadata.get("command") == "signal":
        raise ValueError(f"{args.fit} is a series: ask for --forecast N, or for nothing to get the whole fit")
    if result.status.ndim:
        raise ValueError(f"{args.fit} holds a batch of fits: open it with torchlr.load")


def _entries(result: Result, args: Namespace) -> None:
    _check_single(result, args)
    axes = _axes(result)
    if args.at:
        rows, cols = ([clean_label(label) for label in side] for side in zip(*args.at, strict=True))
        where: Callable[[int], str] = lambda _: "--at"  # noqa: E731
    else:
        rows, cols, where = _read_pairs(args.pairs, read_options(args), axes)
    values = result.predict(axes[0].find(rows, where), axes[1].find(cols, where)).numpy()
    _deliver(
        args,
        lambda path: writers.write_entries(path, rows, cols, values),
        writers.entry_rows(rows, cols, values),
        lambda: {"rows": rows, "columns": cols, "values": values.tolist()},
    )


def _read_pairs(
    path: str, options: ReadOptions, axes: tuple[Axis, Axis]
) -> tuple[list[str], list[str], Callable[[int], str]]:
    """Labels look like column names, so the first line is a header if the fit knows neither of its cells."""
    named = any(not name.isdecimal() for name in options.columns)
    sheet = open_sheet(path, replace(options, header=named if options.header is None else options.header))
    columns = [sheet.find(name, "--columns") for name in options.columns] or sheet.columns[:2]
    if len(columns) < 2:
        raise ValueError(f"{sheet.where(0)}: each line needs a row and a column. If they run together, pass --sep")
    sheet.drop_empty_rows(identified=True)
    rows, cols = map(sheet.cells, columns)
    unknown = rows[0] not in axes[0] and cols[0] not in axes[1]
    first = int(unknown and options.header is None and not named and len(rows) > 1)
    return rows[first:], cols[first:], lambda k: sheet.where(k + first)


def _series(result: Result, args: Namespace) -> None:
    if result.signal is None or result.structure not in ("hankel", "toeplitz"):
        raise ValueError(f"--forecast needs the fit of a series, and {args.fit} is not one")
    check_cells((result.status.numel(), args.forecast or 0), "the forecast", "ask for a shorter one")
    values = (result.forecast(args.forecast) if args.forecast else result.signal).numpy()
    values = values.reshape(-1, values.shape[-1])
    time = result.metadata.get("time")
    series = Series(
        values, result.metadata.get("names") or Series.default_names(len(values)), time and TimeAxis(**time)
    )
    first = result.signal.shape[-1] if args.forecast else 0

    def as_json() -> dict[str, Any]:
        times = series.axis and series.axis.labels(series.times(first))
        return {"time": times, "names": series.names, "values": values.tolist()}

    _deliver(args, lambda path: writers.write_series(path, series, first), writers.series_rows(series, first), as_json)


def _deliver(
    args: Namespace, write: Callable[[Path], None], rows: Iterable[Sequence[Any]], as_json: Callable[[], dict]
) -> None:
    if args.out:
        write(args.out)
    if args.json:
        show(as_json(), as_json=True)
    elif not args.out:
        writers.print_rows(sys.stdout, rows)
        sys.stdout.flush()
