"""The hierarchy of expectations of a solved model, order by order, as labelled tables."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax import statespace
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.models.speculation.economy import months_of
from tsm_jax.models.speculation.solution import LONGEST_HORIZON, Solution
from tsm_jax.runtime.progress import announced

if TYPE_CHECKING:
    from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium

_MOST_ENTRIES = 16_000_000  # Of one table, which then takes 128 MB.
# Combinations of the orders that vary less than this share of the largest are left out of the
# regression. Keeping them would make its coefficients too large to compute with.
_COLLINEAR = 1e-9
_MOST_DOUBLINGS = 60


class LawOfMotion(NamedTuple):
    """The stacked orders ``Z`` as a monthly autoregression, ``Z_t ≈ M Z_{t−1} + N e_t`` (4.6).

    Attributes:
        M: The coefficients of the population regression of ``Z_t`` on ``Z_{t−1}``, with
            (order, factor) on both axes. The orders are collinear, so other coefficients fit as
            well, and a single entry has no meaning. These have the smallest sum of squares.
        N: The impact of one standard deviation of each shock, by (order, factor) and shock, in
            decimals a year. It involves no truncation.
        error: The cost of leaving out the higher orders, by (order, factor), in decimals a year.
            It is the standard deviation of the gap between each expectation and the value that
            this autoregression gives it, when both are driven by the same shocks for ever.
    """

    M: pd.DataFrame
    N: pd.DataFrame
    error: pd.Series


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """The factors, and the traders' average expectations of them up to some order.

    Order 0 is the factors themselves. Order ``k`` is the average, across traders, of their
    expectations of order ``k − 1`` (equation 4.8 of Barillas and Nimark 2016). All values are
    decimals a year, with a mean of zero. The short rate is ``delta0`` plus the sum of its factors,
    and traders see it, so that sum is the same at every order. Any supply factors come last.

    ``SpeculationEquilibrium.hierarchy`` returns one. No table may have more than 16 million
    entries.

    Attributes:
        equilibrium: The solved model.
        order: The highest order in the tables.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.Speculation.paper()
        hierarchy = model.solve().hierarchy(10)
        print(hierarchy.responses(24)["factor_1"].xs("factor_1", axis=1, level="factor"))
        print(hierarchy.paths(model.simulate(jax.random.key(0), 620))[10].tail())
        print(hierarchy.law_of_motion().error.max())
        ```
    """

    equilibrium: "SpeculationEquilibrium"
    order: int
    _solution: Solution

    def __repr__(self) -> str:
        return f"<Hierarchy of expectations, orders 0 to {self.order}>"

    @functools.cached_property
    def loadings(self) -> pd.DataFrame:
        """The loadings ``G`` of the stacked orders on the solver's state, by (order, factor).

        There is a column for each entry of that state ``X``. With the equilibrium's ``M`` and
        ``N``, the law of motion is ``Z_t = G X_t`` and ``X_t = M X_{t−1} + N e_t``. For the solver
        ``"limit"``, this form truncates no order.
        """
        average = np.asarray(self._solution.H)
        _require_room("The loadings", len(self._labels) * len(average), "the order")
        blocks = [np.eye(len(self._axes[1]), len(average))]
        for _ in range(self.order):
            blocks.append(blocks[-1] @ average)
        states = pd.RangeIndex(len(average), name="state")
        return pd.DataFrame(np.vstack(blocks), self._labels, states)

    def law_of_motion(self) -> LawOfMotion:
        """Return the law of motion in the paper's form, with the stacked orders as the only state.

        This form is a truncation, because each order also depends on last month's higher orders.
        Those are replaced by their best linear predictions from the orders that are kept, and the
        result's ``error`` measures what that costs. ``loadings`` gives the form without this error.
        With four factors, the size limit allows orders up to 999.
        """
        _require_room("The law of motion", len(self._labels) ** 2, "the order, or use loadings")
        loadings, M, N = map(np.asarray, (self.loadings, self._solution.M, self._solution.N))
        root = _stationary_root(M, N)
        left, sizes, right = np.linalg.svd(loadings @ root, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes[0]
        # The regression is on the orders' principal components, scaled to unit variance.
        components, slopes = (left[:, kept] / sizes[kept]).T, loadings @ M @ root @ right[kept].T

        # The gap is d_t = omitted X_{t−1} + slopes u_{t−1}, where u = components d.
        omitted = loadings @ M - slopes @ (components @ loadings)
        gap = np.hstack([omitted, slopes])
        joint = np.vstack([np.pad(M, ((0, 0), (0, kept.sum()))), components @ gap])
        spread = _stationary_root(joint, np.pad(N, ((0, kept.sum()), (0, 0))))
        return LawOfMotion(
            pd.DataFrame(slopes @ components, self._labels, self._labels),
            pd.DataFrame(loadings @ N, self._labels, self._shocks),
            pd.Series(np.linalg.norm(gap @ spread, axis=1), self._labels, name="error"),
        )

    @announced("Computing the responses")
    def responses(self, horizon: int = 60) -> pd.DataFrame:
        """Return each order's responses to shocks of one standard deviation.

        Args:
            horizon: The number of months after the impact, whatever the frequency of the data.

        Returns:
            A row for each month from the impact, 0, and columns by (shock, order, factor). The
            shock ``factor_i`` moves the factors by column ``i`` of ``C``. The shocks
            ``supply_2m``, ``supply_3m`` and so on raise one bond's supply.
        """
        require_count("horizon", horizon, 0, LONGEST_HORIZON)
        M, N = self._solution.M, self._solution.N
        entries = (horizon + 1) * max(len(self._labels), len(M)) * N.shape[1]
        _require_room("The responses", entries, "the order or the horizon")
        system = statespace.StateSpace(transition=M, state_shocks=N, design=self.loadings.values)
        values = np.asarray(statespace.impulse_responses(system, int(horizon)).observations)
        columns = _product([self._shocks, *self._axes])
        months = pd.RangeIndex(horizon + 1, name="horizon")
        return pd.DataFrame(values.swapaxes(1, 2).reshape(len(months), -1), months, columns)

    @announced("Computing the expectations")
    def paths(self, data: Panel, *, filtered: bool = False) -> pd.DataFrame:
        """Return our estimate of each order at each date, with columns by (order, factor).

        Traders see every maturity and their own signals, while these estimates use only ``data``.
        With yields alone, the filtered paths are the same at every order, because public
        information cannot predict the gaps between the orders (the paper's Proposition 2). Later
        yields can, so the smoothed paths differ.

        Args:
            data: The yields, such as ``fit.data``.
            filtered: Whether each date uses only the data up to it, and not the whole sample.
        """
        if not isinstance(data, Panel):
            raise InputError(f"data must be a Panel, such as fit.data, not {type(data).__name__}.")
        if np.isnan(data.yields).all():
            raise InputError("These data have no yields, so they say nothing about expectations.")
        _require_room("The paths", len(data.dates) * len(self._labels), "the order")
        states = np.asarray(_states(self.equilibrium, data, bool(filtered)))
        loadings = self.loadings.to_numpy()
        return pd.DataFrame(states[:, : loadings.shape[1]] @ loadings.T, data.dates, self._labels)

    @property
    def _axes(self) -> list[pd.Index]:
        names = self.equilibrium.names_of_states(len(self._solution.M))
        return [pd.RangeIndex(self.order + 1, name="order"), pd.Index(names, name="factor")]

    @property
    def _labels(self) -> pd.MultiIndex:
        return _product(self._axes)

    @property
    def _shocks(self) -> pd.Index:
        bonds = (to_label(months / 12) for months in months_of(self.equilibrium.model)[1:])
        return pd.Index([*self._axes[1], *(f"supply_{bond}" for bond in bonds)], name="shock")


def _product(axes: list[pd.Index]) -> pd.MultiIndex:
    """Return every combination. ``from_product`` sorts its levels, and then warns on selection."""
    codes = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    levels, names = [list(axis) for axis in axes], [axis.name for axis in axes]
    return pd.MultiIndex(levels, codes.tolist(), names=names)


def _require_room(table: str, entries: int, remedy: str) -> None:
    if entries > _MOST_ENTRIES:
        raise InputError(
            f"{table} would take {entries:,} numbers, and the limit is {_MOST_ENTRIES:,}. "
            f"Lower {remedy}."
        )


@eqx.filter_jit
def _states(
    equilibrium: "SpeculationEquilibrium", data: Panel, filtered: bool
) -> Float[Array, "periods states"]:
    """Return the whole state, of which ``smoothed_states`` reports only the factors."""
    _, distribution, table, _ = equilibrium.observe(data)
    return distribution.filter(table).mean if filtered else distribution.smooth(table)


def _stationary_root(transition: np.ndarray, impact: np.ndarray) -> np.ndarray:
    """Return ``W`` such that ``W W'`` is the stationary covariance, by doubling.

    The covariance itself would lose, to rounding, the small directions in which the orders differ.
    """
    root = impact
    for _ in range(_MOST_DOUBLINGS):
        root = np.transpose(np.linalg.qr(np.hstack([root, transition @ root]).T, mode="r"))
        transition = transition @ transition
        if np.abs(transition).max() < np.finfo(float).eps:
            return root
    raise SolveError("The law of motion is not stable, so its error has no finite variance.")
