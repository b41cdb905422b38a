"""`torchlr predict`: entries or a forecast from a saved fit."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

import torchlr
from torchlr.cli.arguments import LIMITS, check_output, check_values_asked, limited, read_options
from torchlr.cli.signal import forecast_of
from torchlr.cli.summary import show
from torchlr.files import Matrix, ReadOptions, Series, TimeAxis, read_matrix, writers
from torchlr.files.cells import clean_label
from torchlr.files.data import Bounds, Long, check_cells, note
from torchlr.files.readers import open_sheet
from torchlr.labelled.labels import Axis
from torchlr.labelled.triplets import ROLES, keyword

if TYPE_CHECKING:
    from torchlr.results.result import Result


def run(args: Namespace) -> None:
    for path in args.out:
        check_output(path, "-o", writers.SUFFIXES, (args.fit, args.pairs, args.exclude))
    if (args.row or args.exclude) and not args.top:
        raise ValueError("--row and --exclude go with --top K")
    result = torchlr.load(args.fit)
    for name in LIMITS:  # those that the fit was made with hold unless others are given
        if getattr(args, name) is None and isinstance(result.metadata.get(name), int | float):
            setattr(args, name, result.metadata[name])
    check_values_asked(args, args.out)
    if args.at or args.pairs or args.top:
        _entries(result, args)
    elif args.forecast or _is_signal(result):
        _series(result, args)
    else:
        _whole_matrix(result, args)


def _is_signal(result: Result) -> bool:
    return result.metadata.get("command") == "signal"


def _predicted(result: Result, rows: np.ndarray, cols: np.ndarray, args: Namespace) -> tuple[np.ndarray, Bounds | None]:
    values = limited(result.predict(rows, cols, unknown=args.unknown).numpy(), args)
    if not args.interval:
        return values, None
    low, high = result.interval(rows, cols, args.interval, unknown=args.unknown)
    return values, (limited(low.numpy(), args), limited(high.numpy(), args))


def _listed(bounds: Bounds | None) -> dict[str, Any]:
    return {"low": bounds[0].tolist(), "high": bounds[1].tolist()} if bounds else {}


def _whole_matrix(result: Result, args: Namespace) -> None:
    _check_single(result, args)
    check_cells(result.shape, "the whole matrix", "name the entries with --at or a PAIRS file")
    if args.interval:
        X, bounds = _predicted(result, np.arange(result.shape[0])[:, None], np.arange(result.shape[1]), args)
    else:
        X, bounds = limited(result.matrix().numpy(), args), None
    row_labels, col_labels = (list(map(str, axis.labels)) if axis.labels else None for axis in _axes(result))
    like = Matrix(X, row_labels, col_labels, str(result.metadata.get("row_name", "")))
    _deliver(
        args,
        lambda path: writers.write_matrix(path, X, like, bounds),
        writers.table_rows(X, like, bounds),
        lambda: {"matrix": X.tolist()} | _listed(bounds),
    )


def _axes(result: Result) -> tuple[Axis, Axis]:
    return Axis.of_fit(result.metadata, "row", result.shape[0]), Axis.of_fit(result.metadata, "column", result.shape[1])


def _check_single(result: Result, args: Namespace) -> None:
    if _is_signal(result):
        raise ValueError(f"{args.fit} is a series: ask for --forecast N, or for nothing to get the whole fit")
    if result.status.ndim:
        raise ValueError(f"{args.fit} holds a batch of fits: open it with torchlr.load")


def _entries(result: Result, args: Namespace) -> None:
    _check_single(result, args)
    if args.top:
        rows, cols = _top(result, args)
        row_labels, col_labels = list(map(str, result.row_labels[rows])), list(map(str, result.col_labels[cols]))
    else:
        row_labels, col_labels, where = _named(result, args)
        sides = zip(_axes(result), (row_labels, col_labels), strict=True)
        found = (axis.find(labels, where, or_new=args.unknown == "prior") for axis, labels in sides)
        rows, cols = (np.where(places < 0, size, places) for places, size in zip(found, result.shape, strict=True))
    values, bounds = _predicted(result, rows, cols, args)
    _deliver(
        args,
        lambda path: writers.write_entries(path, row_labels, col_labels, values, bounds),
        writers.entry_rows(row_labels, col_labels, values, bounds),
        lambda: {"rows": row_labels, "columns": col_labels, "values": values.tolist()} | _listed(bounds),
    )


def _named(result: Result, args: Namespace) -> tuple[list[str], list[str], Callable[[int], str]]:
    """The labels of the entries that --at or the PAIRS file name, and where each was named."""
    if not args.at:
        return _read_pairs(args.pairs, read_options(args), _axes(result))
    rows, cols = ([clean_label(label) for label in side] for side in zip(*args.at, strict=True))
    return rows, cols, lambda _: "--at"


def _top(result: Result, args: Namespace) -> tuple[np.ndarray, np.ndarray]:
    """The best entries of each row, best first."""
    if result.left.is_complex():
        raise ValueError(f"--top needs real values, and {args.fit} is complex")
    axes, count = _axes(result), min(args.top, result.shape[1])
    rows = axes[0].find(list(map(clean_label, args.row)), lambda _: "--row") if args.row else np.arange(axes[0].size)
    check_cells((len(rows), count), "--top", "ask for fewer, or name rows with --row")
    exclude = None
    if args.exclude:
        matrix = read_matrix(args.exclude, read_options(args))
        *index, _ = matrix.entries()
        for side, (axis, labels) in enumerate(zip(axes, (matrix.row_labels, matrix.col_labels), strict=True)):
            order = axis.order_of(Axis(axis.name, matrix.values.shape[side], labels), f"--exclude {args.exclude}")
            index[side] = index[side] if order is None else order[index[side]]
        exclude = sparse.coo_array((np.ones(len(index[0])), tuple(index)), shape=result.shape)
    values, cols = (part.numpy() for part in result.top(rows, count, exclude))
    found = np.isfinite(values)  # a row may have fewer columns left
    return np.broadcast_to(rows[:, None], cols.shape)[found], cols[found]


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
    if first and not any(
        role.fullmatch(keyword(label)) for role, label in zip(ROLES, (rows[0], cols[0]), strict=False)
    ):
        note(f"{sheet.where(0)}: read as column names, since the fit has neither label (--no-header makes it a pair)")
    return rows[first:], cols[first:], lambda k: sheet.where(k + first)


def _series(result: Result, args: Namespace) -> None:
    if result.signal is None or result.structure not in ("hankel", "toeplitz"):
        raise ValueError(f"--forecast needs the fit of a series, and {args.fit} is not one")
    check_cells((result.noise.numel(), args.forecast or 0), "the forecast", "ask for a shorter one")
    if args.interval and not args.forecast:
        raise ValueError("--interval of a series goes with --forecast N; for its gaps use `torchlr signal --interval`")
    values, bounds = forecast_of(result, args) if args.forecast else (limited(result.signal.numpy(), args), None)
    if result.metadata.get("ndim"):
        rows = writers.table_rows(flat := values.reshape(-1, values.shape[-1]), Matrix(flat))
        return _deliver(args, lambda path: writers.write_grid(path, values), rows, lambda: {"values": values.tolist()})
    values = values.reshape(-1, values.shape[-1])
    bounds = bounds and (bounds[0].reshape(values.shape), bounds[1].reshape(values.shape))
    time, long = result.metadata.get("time"), result.metadata.get("long")
    names = result.metadata.get("names") or Series.default_names(len(values))
    series = Series(
        values=values, names=names, axis=time and TimeAxis(**time), bounds=bounds, long=long and Long(**long)
    )
    first = result.signal.shape[-1] if args.forecast else 0

    def as_json() -> dict[str, Any]:
        times = series.axis and series.axis.labels(series.times(first))
        return {"time": times, "names": series.names, "values": values.tolist()} | _listed(bounds)

    _deliver(args, lambda path: writers.write_series(path, series, first), writers.series_rows(series, first), as_json)


def _deliver(
    args: Namespace, write: Callable[[Path], None], rows: Iterable[Sequence[Any]], as_json: Callable[[], dict]
) -> None:
    for path in args.out:
        write(path)
    if args.json:
        show(as_json(), as_json=True)
    elif not args.out:
        writers.print_rows(sys.stdout, rows)
        sys.stdout.flush()
