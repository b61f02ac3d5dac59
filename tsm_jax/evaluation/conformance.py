"""Tests that a model keeps the contract on which fitting, sampling and studies rely."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.model import Model, require_model
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities
from tsm_jax.data.panel import Panel
from tsm_jax.errors import EstimationWarning, require_count
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.objective import Objective, Point
from tsm_jax.inference.uncertainty import same_likelihood
from tsm_jax.numerics.draws import seeded_key

_STEP = 1e-4  # In free coordinates.
_NEARBY = 0.02  # Likewise.
_SAME_VALUE = 1e-8
_SAME_SLOPE = 1e-3
_FALSE_ALARMS = 1e-3  # The chance that a sound model's scores fail.


def conformance(
    model: Model,
    *,
    periods: int = 60,
    maturities: Maturities | None = None,
    frequency: Frequency | None = None,
    samples: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """Return a table that says whether a model works as fitting, sampling and studies require.

    Run it on a model that you have written. It tests the model at its own parameter values, on
    samples that the model simulates. A test passes under these conditions:

    - ``jit`` and ``vmap``: the log-likelihood equals that of a plain call, even in a batch that
      also holds an invalid point.
    - ``grad``: its gradient agrees with central differences.
    - ``missing values``: it stays finite when some yields are NaN.
    - ``simulation``: its score averages zero over the samples, as it must if the simulation and the
      likelihood describe one distribution. A quasi-likelihood can fail this by design.
    - ``series``: moving each observed series moves the states and the forecasts.
    - ``search``: the log-likelihood that a fit maximises, in the model's ``reparameterisation`` and
      from a warm start, equals the model's own, at its values and at others nearby.

    Args:
        model: The model to test, which must have a likelihood.
        periods: The number of dates in each sample.
        maturities: The samples' maturities. The default is the model's.
        frequency: The samples' frequency. The default is the model's.
        samples: The number of samples over which the score is averaged, at least 20.
        seed: The seed of the simulations.

    Returns:
        A table with a row for each test. The column ``passed`` is boolean, and ``detail`` gives the
        figures or the error behind it.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.Affine.paper().replace(factors=1)
        print(tsm.conformance(model, samples=50).to_string())
        ```
    """
    require_model(model)
    require_count("samples", samples, 20, 100_000)
    layout = {"maturities": maturities, "frequency": frequency}
    given = {name: value for name, value in layout.items() if value is not None}
    trial = _Trial(
        choose_objective(model, (), (), "likelihood", None),
        lambda key: model.simulate(key, periods, **given),  # type: ignore[arg-type]
        jax.random.split(seeded_key(seed), samples),
    )
    tests = {
        "jit": trial.jit,
        "vmap": trial.vmap,
        "grad": trial.grad,
        "missing values": trial.missing_values,
        "simulation": trial.simulation,
        "series": trial.series,
        "search": trial.search,
    }
    rows = {}
    for name, test in tests.items():
        try:
            rows[name] = test()
        except Exception as error:  # Whatever the model raises is the finding.
            rows[name] = (
                False,
                f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}",
            )
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="test"), ["passed", "detail"])
    return table.astype({"passed": bool})


@dataclasses.dataclass(frozen=True)
class _Trial:
    objective: Objective
    simulate: Callable[[Array], Panel]
    keys: Array

    def jit(self) -> tuple[bool, str]:
        return self._against_plain(_with_gradient(self.objective, self._point, self._data)[0])

    def vmap(self) -> tuple[bool, str]:
        """The second point is invalid, and must leave the first alone."""
        values = self._values(self._point, self._point * np.nan)[:, 0]
        if np.isfinite(values[1]):
            return False, "An invalid point has a finite log-likelihood."
        return self._against_plain(values[0])

    def grad(self) -> tuple[bool, str]:
        exact, rough = (
            _with_gradient(self.objective, self._point, self._data)[1],
            self._scores[:, 0],
        )
        gaps = np.nan_to_num(abs(exact - rough) / (1 + abs(rough)), nan=np.inf)
        worst = self.objective.labels[gaps.argmax()]
        return gaps.max() < _SAME_SLOPE, f"The largest relative gap is {gaps.max():.1g} ({worst})."

    def missing_values(self) -> tuple[bool, str]:
        gappy = self._data.with_yields(self._data.yields.at[1].set(np.nan).at[-1, -1].set(np.nan))
        value = float(_with_gradient(self.objective, self._point, gappy)[0])
        return bool(np.isfinite(value)), f"With gaps the log-likelihood is {value:.3f}."

    def simulation(self) -> tuple[bool, str]:
        scores = self._scores
        errors = scores.std(1, ddof=1) / np.sqrt(len(self.keys))
        ratios = np.nan_to_num(abs(scores.mean(1)) / np.where(errors == 0, 1, errors), nan=np.inf)
        limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(ratios))
        return ratios.max() < limit, (
            f"The mean score furthest from zero is that of {self.objective.labels[ratios.argmax()]}"
            f", at {ratios.max():.1f} standard errors. The limit is {limit:.1f}."
        )

    def series(self) -> tuple[bool, str]:
        model, data = self.objective.model, self._data
        names = [*model.observed_series, *(extra.name for extra in model.extra_observations)]
        if not (names and released.has_equilibrium(model)):
            return True, "The model observes only yields, or has no states."
        equilibrium = model.solve()

        @jax.jit
        def results(series: dict[str, Array]) -> tuple[Array, Array]:
            moved = data.with_series(series)
            with warnings.catch_warnings(action="ignore", category=EstimationWarning):
                return equilibrium.smoothed_states(moved), equilibrium.forecast_yields(moved, 1)[0]

        def reaches(name: str) -> bool:
            after = results(data.series | {name: data.series[name] + data.series[name].std()})
            return not any(map(np.array_equal, before, after))

        before = results(data.series)
        if ignored := [name for name in names if not reaches(name)]:
            return False, f"The states or the forecasts ignore {', '.join(ignored)}."
        return True, f"The states and the forecasts respond to {', '.join(names)}."

    def search(self) -> tuple[bool, str]:
        """The second point exposes a term that the search omits, but that is zero at the first."""
        points = self._point, self._point + _NEARBY * np.cos(np.arange(len(self._point)))
        own, data = self._values(*points)[:, 0], self.objective.padded(self._data)
        searched = np.array([_as_searched(self.objective, point, data) for point in points])
        valid = np.isfinite(own) | [True, False]  # Past a limit there is nothing to compare.
        gap = np.abs(searched[valid] - own[valid]).max()
        same = same_likelihood(searched[valid], own[valid])
        return same, f"The search's log-likelihood differs from the model's own by {gap:.1g}."

    @functools.cached_property
    def _samples(self) -> Panel:
        return eqx.filter_jit(jax.vmap(self.simulate))(self.keys)

    @property
    def _data(self) -> Panel:
        return jax.tree.map(lambda leaf: leaf[0], self._samples)

    @functools.cached_property
    def _point(self) -> Point:
        return self.objective.to_free(self.objective.model)

    def _against_plain(self, value: Any) -> tuple[bool, str]:
        plain = float(self.objective.model.log_likelihood(self._data))
        same = np.isfinite(plain) and abs(float(value) - plain) <= _SAME_VALUE * (1 + abs(plain))
        return same, f"The log-likelihood is {float(value):.6f}, and {plain:.6f} in a plain call."

    @functools.cached_property
    def _scores(self) -> Float[np.ndarray, "p samples"]:
        """The scores, by central differences so as not to depend on the gradient under test."""
        moves = _STEP * np.eye(len(self._point))
        pairs = [self._values(self._point + move, self._point - move) for move in moves]
        return np.array([ahead - behind for ahead, behind in pairs]) / (2 * _STEP)

    def _values(self, *points: Point) -> Float[np.ndarray, "points samples"]:
        return np.asarray(_over_both(self.objective, jnp.stack(points), self._samples))


def _value(objective: Objective, point: Point, data: Panel) -> Float[Array, ""]:
    return objective.to_model(objective.from_free(point)).log_likelihood(data)


@jax.jit
def _as_searched(objective: Objective, point: Point, data: Panel) -> Float[Array, ""]:
    return objective.evaluate(*objective.enter(objective.from_free(point)), data)[1].log_likelihood


_with_gradient = jax.jit(jax.value_and_grad(_value, 1))
_over_both = jax.jit(jax.vmap(jax.vmap(_value, (None, None, 0)), (None, 0, None)))
