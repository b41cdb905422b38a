"""An experiment's TOML file, checked."""

import difflib
import math
import os
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from typing import Any

import torch

from torchlr.api.routing import METHODS
from torchlr.experiments import problems
from torchlr.solvers.driver import Method

BOUND = "crb"
MATRICES: dict[str, Callable[..., torch.Tensor]] = {
    "prony": problems.prony_hankel,
    "sinusoids": problems.damped_sinusoids,
    "gaussian": problems.gaussian_low_rank,
}
AXES = {"smnr_db": "SMNR (dB)", "fraction": "Measurements / entries", "rank": "Rank"}
"""The keys of [problem] that may hold a list, with their axis labels."""


class ConfigError(ValueError):
    """An experiment's file cannot be used."""


@dataclass(frozen=True)
class Point:
    """The kind of problem drawn at one point of the sweep."""

    matrix: str
    operator: str
    shape: tuple[int, int]
    dtype: str
    rank: int
    fraction: float
    smnr_db: float

    @property
    def m(self) -> int:
        return max(1, round(self.fraction * math.prod(self.shape)))


@dataclass(frozen=True)
class Curve:
    """A method and its arguments, or the bound."""

    label: str
    method: str
    structure: str | None
    ridge: float | str
    tol: float | None
    max_iter: int | None
    settings: dict[str, Any]

    def solver(self) -> Method | str:
        method: Any = METHODS[self.method] or self.method
        return replace(method, **self.settings) if self.settings else method


@dataclass(frozen=True)
class Config:
    """`points` differ in the key `axis`. `compare` holds pairs of labels."""

    title: str
    trials: int
    seed: int
    axis: str
    points: tuple[Point, ...]
    curves: tuple[Curve, ...]
    compare: tuple[tuple[str, str], ...]

    def identity(self) -> dict[str, Any]:
        """What decides the outcome of a trial. Titles, labels and the number of trials may change between runs."""
        curves = [asdict(replace(curve, label="")) for curve in self.curves]
        return {"seed": self.seed, "problem": [asdict(point) for point in self.points], "curve": curves}


_REQUIRED: Any = object()


class _Table:
    """A TOML table with these keys at most. `where` names it in errors."""

    def __init__(self, values: Any, where: str, keys: Iterable[str]) -> None:
        self.values, self.where = values, where
        keys = list(keys)
        for key in values:
            if key not in keys:
                near = difflib.get_close_matches(key, keys, 1)
                cure = f"did you mean {near[0]!r}?" if near else f"the keys are: {', '.join(keys) or 'none'}"
                raise ConfigError(f"unknown key {key!r} {where}; {cure}")

    def get(self, key: str, wanted: str, valid: Callable[[Any], bool], default: Any = _REQUIRED) -> Any:
        if key not in self.values:
            if default is _REQUIRED:
                raise ConfigError(f"the key {key!r} is missing {self.where}; it must be {wanted}")
            return default
        if not valid(self.values[key]):
            raise ConfigError(f"{key!r} {self.where} must be {wanted}, but is {self.values[key]!r}")
        return self.values[key]

    def choice(self, key: str, choices: Iterable[str], default: Any = _REQUIRED) -> Any:
        choices = list(choices)
        return self.get(key, f"one of {', '.join(map(repr, choices))}", lambda value: value in choices, default)

    def count(self, key: str, least: int, default: Any = _REQUIRED) -> Any:
        return self.get(key, f"an integer of at least {least}", lambda value: _is_count(value, least), default)

    def series(self, key: str, wanted: str, valid: Callable[[Any], bool]) -> Any:
        def either(value: Any) -> bool:
            return _is_list(value, valid) and len(set(value)) == len(value) if type(value) is list else valid(value)

        return self.get(key, f"{wanted}, or a list of different ones", either)


def _is_count(value: Any, least: int = 1) -> bool:
    return type(value) is int and value >= least


def _is_number(value: Any, least: float = -math.inf) -> bool:
    return type(value) in (int, float) and math.isfinite(value) and value >= least


def _is_list(value: Any, valid: Callable[[Any], bool], length: int | None = None) -> bool:
    return type(value) is list and bool(value) and length in (None, len(value)) and all(map(valid, value))


def _is_table(value: Any) -> bool:
    return type(value) is dict


def _is_text(value: Any) -> bool:
    return type(value) is str


def load(path: str | os.PathLike[str]) -> Config:
    """Read and check the file."""
    try:
        with open(path, "rb") as stream:
            return _config(tomllib.load(stream))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ConfigError(f"{path} is not a TOML file: {error}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _config(values: dict[str, Any]) -> Config:
    top = _Table(values, "at the top level", ("title", "trials", "seed", "compare", "problem", "curve"))
    axis, points = _points(top.get("problem", "a [problem] table", _is_table))
    tables = top.get("curve", "one or more [[curve]] tables", lambda value: _is_list(value, _is_table))
    curves = tuple(_curve(table, f"in curve {number}", points[0]) for number, table in enumerate(tables, 1))
    labels = [curve.label for curve in curves]
    for label in labels:
        if labels.count(label) > 1:
            raise ConfigError(f"two curves have the 'label' {label!r}; give each its own")

    def is_pairs(value: Any) -> bool:
        return value == [] or _is_list(value, lambda pair: _is_list(pair, labels.__contains__, 2))

    compare = top.get("compare", f"a list of pairs of the labels {', '.join(map(repr, labels))}", is_pairs, [])
    title, trials, seed = top.get("title", "text", _is_text, ""), top.count("trials", 1), top.count("seed", 0, 0)
    return Config(title, trials, seed, axis, points, curves, tuple(map(tuple, compare)))


def _points(values: dict[str, Any]) -> tuple[str, tuple[Point, ...]]:
    table = _Table(values, "in [problem]", (field.name for field in fields(Point)))
    matrix = table.choice("matrix", MATRICES)
    operator = table.choice("operator", ("gaussian", "entries"), "gaussian")
    shape = table.get("shape", "two integers of at least 2", lambda v: _is_list(v, lambda n: _is_count(n, 2), 2))
    dtype = table.choice("dtype", ("float32", "float64", "complex64", "complex128"), "float64")
    most = 1 if operator == "entries" else math.inf
    swept = {
        "smnr_db": table.series("smnr_db", "a number from -300 to 300", lambda v: _is_number(v) and abs(v) <= 300),
        "fraction": table.series(
            "fraction",
            "a positive number" + (" of at most 1" if most == 1 else ""),
            lambda value: _is_number(value) and 0 < value <= most,
        ),
        "rank": table.series(
            "rank", f"an integer from 1 to {min(shape) - 1}", lambda value: _is_count(value) and value < min(shape)
        ),
    }
    lists = [key for key, value in swept.items() if type(value) is list]
    if len(lists) > 1:
        raise ConfigError(f"{lists[0]!r} and {lists[1]!r} in [problem] are both lists; sweep only one")
    axis = lists[0] if lists else "smnr_db"
    sweep = sorted(swept[axis]) if lists else [swept[axis]]
    return axis, tuple(Point(matrix, operator, tuple(shape), dtype, **swept | {axis: value}) for value in sweep)


def _curve(values: dict[str, Any], where: str, point: Point) -> Curve:
    keys = ("label", "method", "structure") if values.get("method") == BOUND else (f.name for f in fields(Curve))
    table = _Table(values, where, keys)
    method = table.choice("method", (*METHODS, BOUND))
    structure = table.choice("structure", ("hankel",), None)
    if structure and point.matrix == "gaussian":
        raise ConfigError(f"'structure' {where} is 'hankel', but the matrix 'gaussian' has none; leave it out")
    if method == "ale" and not structure:
        raise ConfigError(f"the key 'structure' is missing {where}; the method 'ale' needs one")
    settings = table.get("settings", "a table such as { mu = 30 }", _is_table, {})
    defaults = METHODS.get(method)
    _Table(settings, f"in the settings {where}", [f.name for f in fields(defaults)] if is_dataclass(defaults) else [])
    curve = Curve(
        table.get("label", "text", _is_text, method.upper() + (" Hankel" if structure else "")),
        method,
        structure,
        table.get("ridge", '"auto" or a number of at least 0', lambda v: v == "auto" or _is_number(v, 0), 0.0),
        table.get("tol", "a number of at least 0", lambda value: _is_number(value, 0), None),
        table.count("max_iter", 0, None),
        settings,
    )
    if settings:
        try:
            curve.solver()
        except (TypeError, ValueError) as error:
            raise ConfigError(f"in the settings {where}, {error}") from None
    return curve
