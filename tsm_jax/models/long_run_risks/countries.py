"""Two identical economies with correlated shocks, and their exchange rate."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.analysis.currencies import CORRELATED_YIELDS, HORIZONS
from tsm_jax.core.model import MAX_PERIODS
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.models.long_run_risks import matching, simulation
from tsm_jax.models.long_run_risks.bonds import Affine, in_quarters
from tsm_jax.models.long_run_risks.dynamics import QUARTERS, Dynamics, Pair
from tsm_jax.models.long_run_risks.equilibrium import LongRunRisksEquilibrium, States
from tsm_jax.models.long_run_risks.model import LongRunRisks
from tsm_jax.models.long_run_risks.shocks import VarianceShocks
from tsm_jax.models.long_run_risks.simulation import Shocks
from tsm_jax.numerics.draws import normal_table
from tsm_jax.numerics.linalg import covariance_root
from tsm_jax.numerics.status import is_concrete

Scalar = Float[Array, ""]

CORRELATIONS = ("tau_c", "tau_pi", "tau_xc", "tau_xpi", "tau_wc", "tau_wpi")
_NODES = np.linspace(-7, 7, 561)


class World(NamedTuple):
    """A simulated sample of two countries and their exchange rate.

    The three fields are the arguments of ``analysis.cross_country_moments``, in order.

    Attributes:
        home: The home country's quarterly yields, without measurement error, and its series
            ``consumption_growth`` and ``inflation``. All are decimals a year.
        foreign: The same for the foreign country.
        log_exchange_rate: The log of the nominal price of foreign currency, of shape (periods,).
    """

    home: Panel
    foreign: Panel
    log_exchange_rate: Float[Array, " periods"]


class TwoCountries(eqx.Module):
    """Two long-run risks economies with the same parameters and correlated shocks.

    This is the model of section 4.4 of Bansal and Shaliastovich (2012), whose equation 35 defines
    the six correlations. The log exchange rate changes by ``m* − m``, the foreign log discount
    factor less the home one (equation 30).

    Attributes:
        model: The economy of each country. Its ``shocks`` must be ``"normal"``.
        tau_c: The correlation across countries of the short-run shocks to consumption growth.
        tau_pi: That of the short-run shocks to inflation.
        tau_xc: That of the shocks to expected growth.
        tau_xpi: That of the shocks to expected inflation.
        tau_wc: That of the shocks to the variance of expected growth.
        tau_wpi: That of the shocks to the variance of expected inflation.
        overlap: Whether to allow for the countries' volatilities differing at each date. The shocks
            to expectations then have covariance ``τ E[σσ*]``, which is less than ``τ E[σ²]`` unless
            the two volatilities move together exactly. If False, the closed-form moments use the
            latter.

    Examples:
        ```python
        import tsm_jax as tsm

        countries = tsm.TwoCountries.paper()
        print(countries.currency_slopes([1, 3, 5]))
        ```
    """

    model: LongRunRisks
    tau_c: Scalar = eqx.field(converter=jnp.float64)
    tau_pi: Scalar = eqx.field(converter=jnp.float64)
    tau_xc: Scalar = eqx.field(converter=jnp.float64)
    tau_xpi: Scalar = eqx.field(converter=jnp.float64)
    tau_wc: Scalar = eqx.field(converter=jnp.float64)
    tau_wpi: Scalar = eqx.field(converter=jnp.float64)
    overlap: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        shocks = isinstance(self.model, LongRunRisks) and self.model.variance_shocks()
        if type(shocks) is not VarianceShocks:
            raise InputError("Two countries need a LongRunRisks model with normal shocks.")
        for name, value in self.correlations.items():
            if value.ndim or (is_concrete(value) and not abs(float(value)) <= 1):
                raise InputError(f"{name} must be one number from -1 to 1, not {value}.")

    @classmethod
    def paper(cls) -> Self:
        """Return the calibration of the paper's section 4.4, which is Table 4 with ``gamma=12``."""
        values: tuple = 0.29, 0.06, 0.82, 0.99, 0.94, 0.96
        return cls(LongRunRisks.paper().replace(gamma=12.0), *values)

    @property
    def correlations(self) -> dict[str, Scalar]:
        """A dictionary of the six correlations by name, each a scalar array."""
        return {name: getattr(self, name) for name in CORRELATIONS}

    def currency_premium(self, home: States, foreign: States) -> Float[Array, "*dates"]:
        """Return the expected one-quarter log excess return on foreign currency (equation 32).

        ``home`` and ``foreign`` are the countries' states, with ``(x_c, x_π, σ²_c, σ²_π)`` on the
        last axis. The result has the shape of their other axes, and is in decimals a year.
        """
        equilibrium = self._solved()
        slopes = QUARTERS * equilibrium.discount_factor().long_run[:2] ** 2 / 2
        premium = Affine(jnp.zeros(1), jnp.pad(slopes, (2, 0))[None])
        return (equilibrium._at(home, premium) - equilibrium._at(foreign, premium))[..., 0]

    def currency_slopes(self, maturities: Maturities = HORIZONS) -> Float[Array, " m"]:
        """Return the population slopes of ``analysis.currency_regression``, of shape (maturities,).

        They would be zero under uncovered interest parity.
        """
        return _slopes(self, self._solved(), in_years(maturities))

    def moments(self) -> dict[str, Scalar]:
        """Return the ten population moments in the top panel of the paper's Table 7.

        The dictionary has the keys and units of ``analysis.cross_country_moments``.
        """
        return dict(zip(matching.TABLE_7, _moments(self, self._solved()), strict=True))

    def match(
        self,
        targets: Mapping[str, float] | None = None,
        std_errors: Mapping[str, float] | None = None,
    ) -> matching.Match:
        """Return minimum-distance estimates of the six correlations.

        The estimates minimise ``Σ ((moment − target)/std_error)²``. Searches start from this
        object's correlations and from three other points, and the best result is kept.

        Args:
            targets: The values of at least six of the ``moments``, by name. The default is the ten
                figures for the US and the UK in the paper's Table 7.
            std_errors: Their standard errors, by name. Any that is left out is taken from Table 7.

        Raises:
            SolveError: If no search converges.
        """
        equilibrium = self._solved()

        def with_correlations(values: Array) -> TwoCountries:
            return eqx.tree_at(lambda pair: [*pair.correlations.values()], self, [*values])

        start = np.array([*self.correlations.values()])
        return matching.minimise_distance(
            with_correlations, lambda pair: _moments(pair, equilibrium), start, targets, std_errors
        )

    def simulate(
        self, key: PRNGKeyArray, periods: int, *, maturities: Maturities = (1, 2, 3, 4, 5)
    ) -> World:
        """Return both countries' yields and their exchange rate over ``periods`` quarters.

        The first states are drawn from the stationary distribution, and the model's floor on the
        variances applies.
        """
        require_count("periods", periods, 1, MAX_PERIODS)
        return _simulate(self, self._solved(), key, int(periods), in_years(maturities))

    def _solved(self) -> LongRunRisksEquilibrium:
        equilibrium = self.model.solve()
        equilibrium.require_ok()
        return equilibrium

    @property
    def _short_run(self) -> Pair:
        return jnp.stack([self.tau_c, self.tau_pi])

    @property
    def _long_run(self) -> Float[Array, " 4"]:
        return jnp.stack([self.tau_xc, self.tau_xpi, self.tau_wc, self.tau_wpi])

    @property
    def _shared_shocks(self) -> Float[Array, " 4"]:
        """The covariance across countries of each state's shock."""
        dynamics = Dynamics.of(self.model)
        shared = self._long_run * dynamics.shock_variance
        if not self.overlap:
            return shared
        spread = jnp.sqrt(jnp.diag(dynamics.covariance())[2:])
        ratio = jax.vmap(_overlap)(
            dynamics.mean_variance, spread, dynamics.floor, self._long_run[2:]
        )
        return shared * jnp.concatenate([ratio, jnp.ones(2)])


def _overlap(mean: Scalar, std: Scalar, floor: Scalar, correlation: Scalar) -> Scalar:
    """Return ``E[σσ*]/E[σ²]`` for floored, jointly normal variances, by the trapezoid rule."""
    common = mean + std * jnp.sqrt((1 + correlation) / 2) * _NODES[:, None]
    apart = std * jnp.sqrt((1 - correlation) / 2) * _NODES[None, ::4]
    weights = np.exp(-(_NODES[:, None] ** 2 + _NODES[None, ::4] ** 2) / 2)
    home, foreign = jnp.maximum(common + apart, floor), jnp.maximum(common - apart, floor)
    return (weights * jnp.sqrt(home * foreign)).sum() / (weights * home).sum()


@eqx.filter_jit
def _slopes(pair: TwoCountries, equilibrium: LongRunRisksEquilibrium, years: tuple) -> Array:
    dynamics, quarters = Dynamics.of(pair.model), in_quarters(years)
    apart = dynamics.covariance(dynamics.shock_variance - pair._shared_shocks)
    gap = equilibrium._yields(years)
    totals = dynamics.cumulated(int(quarters.max()))[quarters - 1]
    depreciation = Affine(gap.mean, -equilibrium.discount_factor().slopes @ totals)
    fama = depreciation.times(QUARTERS / quarters).covariance(gap, apart) / gap.covariance(
        gap, apart
    )
    return fama - 1


@eqx.filter_jit
def _moments(pair: TwoCountries, equilibrium: LongRunRisksEquilibrium) -> Float[Array, " 10"]:
    dynamics, short_variance = Dynamics.of(pair.model), pair.model.short_run_std**2
    own, shared = dynamics.covariance(), dynamics.covariance(pair._shared_shocks)

    def correlation_of_sums(quarters: int) -> Pair:
        lagged = sum((quarters - lag) * dynamics.power(lag) for lag in range(1, quarters))
        weights = quarters * jnp.eye(4) + 2 * lagged
        across, within = (jnp.diag(weights @ state)[:2] for state in (shared, own))
        noise = quarters * short_variance
        return (across + pair._short_run * noise) / (within + noise)

    macro = jnp.stack([correlation_of_sums(1), correlation_of_sums(QUARTERS)], axis=1).ravel()
    curve, m = equilibrium._yields(CORRELATED_YIELDS), equilibrium.discount_factor()
    half_variance = (
        m.slopes @ (own - shared) @ m.slopes
        + m.short_run**2 @ (short_variance * (1 - pair._short_run))
        + m.long_run**2 @ (dynamics.shock_variance - pair._shared_shocks)
    )
    return jnp.hstack(
        [
            macro,
            curve.covariance(curve, shared) / curve.covariance(curve, own),
            jnp.sqrt(2 * QUARTERS * half_variance),
            _slopes(pair, equilibrium, HORIZONS),
        ]
    )


@eqx.filter_jit
def _simulate(
    pair: TwoCountries,
    equilibrium: LongRunRisksEquilibrium,
    key: PRNGKeyArray,
    periods: int,
    years: tuple[float, ...],
) -> World:
    model, dynamics, m = pair.model, Dynamics.of(pair.model), equilibrium.discount_factor()
    correlation = pair._shared_shocks / jnp.where(
        dynamics.shock_variance > 0, dynamics.shock_variance, 1
    )

    def half(key: PRNGKeyArray, sign: int) -> Shocks:
        """Draw the mean of the two countries' shocks (``sign=1``), or half their difference."""
        first = dynamics.shock_variance * (1 + sign * correlation) / 2
        root = covariance_root(dynamics.covariance(first))
        keys, taus = jax.random.split(key), jnp.hstack([pair._long_run, pair._short_run])
        normals = normal_table(keys[1], periods, 6) * jnp.sqrt((1 + sign * taus) / 2)[None]
        return Shocks(root @ jax.random.normal(keys[0], (4,)), *jnp.split(normals, 3, axis=1))

    def country(shocks: Shocks) -> tuple[Panel, Array]:
        path = simulation.deviations(model, shocks)
        economy = simulation.to_economy(model, path, shocks)
        surprises = (path[1:] - path[:-1] @ dynamics.transition.T)[:, :2] @ m.long_run[:2]
        surprises += shocks.variances @ (m.long_run[2:] * dynamics.variance_shock_std)
        surprises += shocks.short_run @ (m.short_run * model.short_run_std)
        series = {"consumption_growth": economy.consumption_growth, "inflation": economy.inflation}
        yields = equilibrium.yields(economy.states, years)
        panel = Panel(yields, years, frequency="quarterly", series=series)
        return panel, path[:-1] @ m.slopes - surprises

    halves = [half(each, sign) for each, sign in zip(jax.random.split(key), (1, -1), strict=True)]
    home, at_home = country(jax.tree.map(jnp.add, *halves))
    foreign, abroad = country(jax.tree.map(jnp.subtract, *halves))
    return World(home, foreign, jnp.cumsum(abroad - at_home))
