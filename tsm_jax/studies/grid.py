"""The models and sample lengths that a Monte Carlo study sweeps."""

import abc
import contextlib
import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core.model import MAX_PERIODS, Model
from tsm_jax.core.parameters import Declaration
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.runtime.store import Record, to_json
from tsm_jax.studies.job import Job
from tsm_jax.studies.simulator import Simulator, describe_model

ESTIMATOR = "estimator"  # The axis of the grid along which a study has several refits.

_MOST_POINTS = 1000


class Point(NamedTuple):
    labels: dict[str, Any]  # The values that the grid sets: numbers, or else text.
    model: Model
    periods: int


def make_points(
    model: Model, periods: Any, grid: Mapping[str, Iterable[Any]] | None
) -> tuple[Point, ...]:
    """Every combination, with the last name changing fastest and ``periods`` last of all."""
    if not isinstance(grid, Mapping | None):
        raise InputError(f"grid must map names to lists of values, not {grid!r}.")
    axes = {name: _axis(name, values) for name, values in (grid or {}).items()}
    if "periods" in axes:
        raise InputError("To sweep the sample length, give several periods, outside the grid.")
    if isinstance(to_json(periods), Iterable) and not isinstance(periods, str):
        axes["periods"] = _axis("periods", periods)
    _require_few(math.prod(map(len, axes.values())))
    points, labels = [], {name: _labels(name, values) for name, values in axes.items()}
    for places in itertools.product(*(range(len(values)) for values in axes.values())):
        chosen = dict(zip(axes, places, strict=True))
        changes = {name: axes[name][place] for name, place in chosen.items()}
        require_count("periods", length := changes.pop("periods", periods), 2, MAX_PERIODS)
        named = {name: labels[name][place] for name, place in chosen.items()}
        points.append(Point(named, model.replace(changes), int(length)))
    return tuple(points)


def for_each_estimator(points: tuple[Point, ...], names: Iterable[Any]) -> tuple[Point, ...]:
    """Return each point once for each name. They keep its random keys, and so its samples."""
    names = _axis(ESTIMATOR, list(names))
    if not all(isinstance(name, str) for name in names) or ESTIMATOR in points[0].labels:
        raise InputError(f"Refits need names that are text, and a grid without {ESTIMATOR!r}.")
    _require_few(len(points) * len(names))
    return tuple(p._replace(labels=p.labels | {ESTIMATOR: n}) for p in points for n in names)


def _require_few(count: int) -> None:
    if count > _MOST_POINTS:
        raise InputError(f"The grid has {count:,} points, and the limit is {_MOST_POINTS:,}.")


def _axis(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(to_json(values), Iterable):
        raise InputError(f"The grid needs a list of values for {name}, not {values!r}.")
    listed = itertools.islice(values, _MOST_POINTS + 1)
    plain = [value.tolist() if hasattr(value, "tolist") else value for value in listed]
    if not 0 < len(plain) <= _MOST_POINTS:
        raise InputError(f"The grid needs from 1 to {_MOST_POINTS:,} values for {name}.")
    return plain


def _labels(name: str, values: list[Any]) -> list[Any]:
    """Return the grid's values in one type, so that they can be a column of a table."""
    kinds = set(map(type, values))
    labels: list[Any]
    if kinds <= {int, float}:
        labels = list(map(float if float in kinds else int, values))
    else:
        labels = [v if isinstance(v, str) else json.dumps(to_json(v), default=repr) for v in values]
    if len(set(labels)) < len(labels):
        raise InputError(f"The grid repeats a value of {name}.")
    return labels


@dataclasses.dataclass(frozen=True, eq=False)
class GridJob(Job):
    """A study over a grid of models and sample lengths.

    Replication ``i`` has the same random key at every point, which makes differences more precise.
    """

    model: Model
    points: tuple[Point, ...]
    seed: int
    maturities: tuple[float, ...] | None
    frequency: Frequency | None

    @functools.cached_property
    def simulators(self) -> list[Simulator]:
        simulators, layout = [], (self.maturities, self.frequency)
        for place, point in enumerate(self.points):
            with self.at_point(place):
                simulators.append(
                    simulator := Simulator.of(point.model, self.seed, point.periods, *layout)
                )
                if simulator.equilibrium is not None:
                    simulator.equilibrium.require_ok()
        return simulators

    @functools.cached_property
    def design(self) -> Record:
        (own, arrays), sample = self._particulars(), self._first_sample()
        lengths = list(dict.fromkeys(point.periods for point in self.points))
        fields = {
            "kind": "Monte Carlo",
            **describe_model(self.model),
            "seed": self.seed,
            "periods": lengths if "periods" in self.points[0].labels else lengths[0],
            "maturities": sample.maturities,
            "frequency": sample.frequency,
            "grid": [point.labels for point in self.points],
        }
        return Record(fields | own, arrays)

    @property
    def declarations(self) -> dict[str, Declaration]:
        """Those of the parameters that a table of the study may name."""
        return self.model.declarations()

    @abc.abstractmethod
    def _particulars(self) -> Record:
        """The statistic's part of the design."""

    @abc.abstractmethod
    def _first_sample(self) -> Panel:
        """Return a sample from the first point of the grid, of which only the layout is used."""

    @functools.cached_property
    def alike(self) -> list[int]:
        """For each point, the index of the first point that can share its compiled program."""
        firsts: dict[Any, int] = {}
        shapes = (jax.tree.flatten(jax.tree.map(np.shape, each)) for each in self.simulators)
        return [firsts.setdefault((*sizes, tree), at) for at, (sizes, tree) in enumerate(shapes)]

    def require_same(self, columns: list[list[str]], every: int = 1) -> list[str]:
        for place, own in enumerate(columns):
            with self.at_point(place):
                if own != columns[place % every]:
                    raise InputError("The statistic must give the same values at every point.")
        return columns[0]

    @contextlib.contextmanager
    def at_point(self, place: int) -> Iterator[None]:
        """Name the point of the grid in an error."""
        try:
            yield
        except (InputError, SolveError) as error:
            if not (labels := self.points[place].labels):
                raise
            where = ", ".join(f"{name}={value}" for name, value in labels.items())
            raise type(error)(f"At {where}: {error}") from None
