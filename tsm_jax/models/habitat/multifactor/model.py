"""The parameters of the preferred-habitat model with several factors."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import parameter, setting
from tsm_jax.data.maturities import LONGEST
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.models.habitat.multifactor import values as usual
from tsm_jax.models.habitat.multifactor.equilibrium import MultifactorEquilibrium
from tsm_jax.models.habitat.multifactor.solver import solve_market
from tsm_jax.numerics.linalg import matmul
from tsm_jax.priors import Correlation, LogNormal, Normal
from tsm_jax.runtime.program_cache import cached_filter_jit

Scalar = Float[Array, ""]
ByFactor = Float[Array, " demand"]
Matrix = Float[Array, "n n"]

_MOST_DEMAND_FACTORS = 4
# Pairs of delta and a_alpha. Demand at shorter maturities must be more elastic to matter as much.
_DEMAND_TO_TRY = ((0.1, 40.0), (0.3, 500.0), (1.0, 5000.0))


def _peaking_at(typical: float, log_std: float = 1.0) -> LogNormal:
    """A fit finds the mode, which a wide prior would pull far below its median."""
    return LogNormal(float(f"{typical * np.exp(log_std**2):.2g}"), log_std)


def _speed(of: str, symbol: str, typical: float, optional: bool = False) -> Any:
    meaning = f"Speed at which {of}, per year"
    prior = _peaking_at(typical)
    return parameter(Positive(), prior=prior, optional=optional, symbol=symbol, meaning=meaning)


def _volatility(of: str, symbol: str, typical: float, optional: bool = False) -> Any:
    words: dict[str, Any] = {"symbol": symbol, "meaning": f"Annual volatility of {of}"}
    return parameter(Positive(), prior=_peaking_at(typical), optional=optional, unit="%", **words)


def _names(given: Any) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InputError(f"demand_series must be a list of names, not {given!r}.")
    return tuple(name.strip() for name in names)


class MultifactorHabitat(Model):
    """The preferred-habitat model of Vayanos and Vila (2021), with as many factors as yields need.

    The short rate ``r`` reverts to a moving target ``r*``, so the demand factors ``β_j`` need not
    stand in for expectations. Investors' demand at maturity ``τ`` rises with its yield ``R``:

        dr = κ_r (r* − r) dt + σ_r dB_r
        dr* = κ* (r̄ − r*) dt + σ* dB*
        dβ_j = κ_j (β̄_j − β_j) dt + σ_j dB_j
        demand = α exp(−δτ) τ (R − Σ_j g_j(τ) β_j),      g_j(τ) = τ^p_j exp(−d_j τ)

    The shocks are correlated. With three rate factors, ``r`` reverts to a near target, which
    reverts to ``r*``. With one, ``r`` reverts to ``r̄``, and the model is ``Habitat``. Rates are
    decimals a year, and time is in years. Start from ``MultifactorHabitat.paper()``.

    Attributes:
        kappa_r: The short rate's speed of mean reversion.
        sigma_r: Its volatility.
        kappa_near_target: The near target's speed, with three rate factors.
        sigma_near_target: Its volatility.
        kappa_target: The target's speed, with two or three rate factors.
        sigma_target: Its volatility.
        r_bar: The long-run mean of every rate factor.
        kappa_beta: Each demand factor's speed. The latent factors come first, then the tied ones.
        sigma_beta: Their volatilities.
        beta_bar: Their long-run means.
        profile_power: Their ``p_j``, which are fixed by default.
        profile_decay: Their ``d_j``, which are fixed by default.
        rho: The shocks' partial correlations, for the pairs of states (2, 1), (3, 1), (3, 2),
            (4, 1) and so on. That of ``(i, j)`` holds the shocks before ``j`` constant, so any
            values between −1 and 1 are valid. See ``correlation`` and ``with_correlation``. A pair
            of a tied and a latent demand factor has no entry, and a partial correlation of zero.
        a_alpha: Risk aversion times ``α``, the slope of demand.
        delta: The rate at which the slope of demand declines with maturity.
        max_maturity: The longest maturity that investors demand, in years. It is fixed by default.
        sigma_yield: The standard deviation of each yield's pricing error.
        series_loading: For each tied series, a multiple of its ``g_j``. It is negative if a rise in
            the series is a rise in demand, and zero if the series does not move yields.
        series_noise: The tied series' measurement error, as a share of their standard deviations.
            It is fixed by default.
        series_mean: Each tied series' sample mean, which a fit sets.
        series_std: Its sample standard deviation. The series' factor is the series less its mean,
            scaled to a standard deviation of 0.02.
        rate_factors: The number of rate factors, from one to three.
        demand_factors: The number of latent demand factors.
        demand_series: The names of observed series, each of which is one more demand factor. There
            can be from one to four demand factors in all.
        transition: How the states move between dates, which is ``"exact"`` or ``"euler"``.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.MultifactorHabitat.paper().replace(a_alpha=500.0)
        print(model.solve().loadings([2, 5, 10]).slopes)
        ```
    """

    kappa_r: Scalar = _speed("the short rate reverts to its target", "κ_r", 0.5)
    sigma_r: Scalar = _volatility("the short rate", "σ_r", 0.015)
    r_bar: Scalar = parameter(
        Real(0.02),
        prior=Normal(0.03, 0.03),
        unit="%",
        symbol="r̄",
        meaning="Long-run mean of the short rate",
    )
    kappa_beta: ByFactor = _speed("each demand factor reverts to its mean", "κ_β", 0.2)
    sigma_beta: ByFactor = _volatility("each demand factor", "σ_β", 0.015)
    beta_bar: ByFactor = parameter(
        Real(0.02),
        prior=Normal(0.03, 0.05),
        unit="%",
        symbol="β̄",
        meaning="Long-run mean of each demand factor",
    )
    profile_power: ByFactor = parameter(
        Real(),
        prior=Normal(0, 0.5),
        fixed=True,
        symbol="p",
        meaning="Power of maturity in each demand factor's profile",
    )
    profile_decay: ByFactor = parameter(
        Real(0.1),
        prior=Normal(0, 0.2),
        fixed=True,
        symbol="d",
        meaning="Rate at which each demand factor's profile decays with maturity",
    )
    rho: Float[Array, " pairs"] = parameter(
        Interval(-1, 1),
        prior=Correlation(2),
        symbol="ρ",
        meaning="Partial correlations of shocks to the states (2, 1), (3, 1), (3, 2), and so on",
    )
    a_alpha: Scalar = parameter(
        Positive(or_zero=True),
        prior=_peaking_at(40, 1.5),
        symbol="aα",
        meaning="Arbitrageurs' risk aversion times the slope of investors' demand",
    )
    delta: Scalar = parameter(
        Positive(or_zero=True),
        prior=_peaking_at(0.1),
        symbol="δ",
        meaning="Rate at which the slope of demand decays with maturity",
    )
    max_maturity: Scalar = parameter(
        Positive(),
        prior=LogNormal(20, 0.5),
        fixed=True,
        symbol="T",
        meaning="Longest bond that investors demand, in years",
    )
    sigma_yield: Scalar = parameter(
        Positive(),
        prior=LogNormal(0.001, 1.5),
        unit="bp",
        symbol="σ_y",
        meaning="Standard deviation of each yield's measurement error",
    )
    kappa_target: Scalar | None = _speed("the target reverts to its mean", "κ_*", 0.03, True)
    sigma_target: Scalar | None = _volatility("the short rate's target", "σ_*", 0.008, True)
    kappa_near_target: Scalar | None = _speed(
        "the near target reverts to the target", "κ_n", 0.3, True
    )
    sigma_near_target: Scalar | None = _volatility("the near target", "σ_n", 0.015, True)
    series_loading: Float[Array, " tied"] | None = parameter(
        Real(),
        prior=Normal(0, 1),
        optional=True,
        symbol="γ",
        meaning="Weight of each observed series in demand; negative if the series adds to demand",
    )
    series_noise: Scalar | None = parameter(
        Positive(),
        prior=LogNormal(0.01, 1.5),
        fixed=True,
        optional=True,
        symbol="σ_D",
        meaning="Measurement error of the observed series, over their standard deviations",
    )
    series_mean: Float[Array, " tied"] = setting()
    series_std: Float[Array, " tied"] = setting()
    rate_factors: int = eqx.field(static=True, default=2)
    demand_factors: int = eqx.field(static=True, default=1)
    demand_series: tuple[str, ...] = eqx.field(static=True, default=(), converter=_names)
    transition: Literal["exact", "euler"] = eqx.field(static=True, default="exact")

    default_maturities: ClassVar[tuple[float, ...]] = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0)
    default_objective: ClassVar[Literal["likelihood", "posterior", "regression"]] = "posterior"
    default_starts: ClassVar[int] = 16
    suggests_anchors: ClassVar[bool] = False
    headline_figures: ClassVar[tuple[str, ...]] = ("shock_correlation",)
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        count = _count_demand(self.rate_factors, self.demand_factors, self.demand_series)
        tied = len(self.demand_series)
        by_factor = "kappa_beta", "sigma_beta", "beta_bar", "profile_power", "profile_decay"
        self.require_shapes(
            **dict.fromkeys(by_factor, (count,)),
            rho=self._pairs[0].shape,
            series_loading=(tied,),
        )
        if self.transition not in ("exact", "euler"):
            raise unknown_name("transition", self.transition, ["exact", "euler"])
        needed = usual.for_rate_factors(self.rate_factors)
        needed |= dict.fromkeys(("series_loading", "series_noise"), tied or None)
        for name, value in needed.items():
            if (value is None) != (getattr(self, name) is None):
                raise InputError(
                    f"{name} {'has no place' if value is None else 'is needed'} in a model with "
                    f"rate_factors={self.rate_factors} and {tied} demand_series."
                )

    @classmethod
    def paper(cls) -> Self:
        """Return the model at our estimates on US Treasury yields, 1993 to 2025.

        It has two rate factors, one demand factor and persistent pricing errors. No paper estimates
        this model, and the method has the name that it has for the others.
        """
        model = cls(**usual.ESTIMATES).with_errors("persistent")
        return model.replace(error_persistence=usual.ERROR_PERSISTENCE)

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return a copy with some parameters or options changed.

        If the factors change, any parameter whose shape or meaning depends on them, and that you do
        not give, takes an illustrative value. One number stands for every demand factor's.
        """
        changes = {**(values or {}), **named}
        rates = changes.get("rate_factors", self.rate_factors)
        latent = changes.get("demand_factors", self.demand_factors)
        series = _names(changes.get("demand_series", self.demand_series))
        _count_demand(rates, latent, series)
        fresh: dict[str, Any] = {}
        if rates != self.rate_factors:
            fresh |= usual.for_rate_factors(rates)
        if (latent, series) != (self.demand_factors, self.demand_series):
            fresh |= usual.for_demand_factors(latent, len(series))
        if fresh:
            fresh["rho"] = np.zeros(_correlated(rates, latent, len(series))[0].shape)
        for name, value in changes.items():
            shape = np.shape(fresh.get(name, self.params.get(name, 0)))
            if shape and (isinstance(value, int | float) or getattr(value, "ndim", 1) == 0):
                changes[name] = value * np.ones(shape)
        return super().replace(fresh | changes)

    def with_correlation(self, matrix: ArrayLike) -> Self:
        """Return a copy whose shocks have this correlation matrix, in the order of the states."""
        matrix, size = np.asarray(matrix, float), len(self.state_mean)
        valid = matrix.shape == (size, size) and np.allclose(matrix, matrix.T)
        if not (valid and np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise InputError(
                f"A correlation matrix must be {size} by {size}, symmetric and positive definite, "
                "with ones on its diagonal."
            )
        root = np.linalg.cholesky(matrix)
        left = (root[:, ::-1] ** 2).cumsum(1)[:, ::-1]
        model = self.replace(rho=root[self._pairs] / np.sqrt(left[self._pairs]))
        if not np.allclose(model.correlation, matrix):
            raise InputError(
                "Given the shocks to rates, those to a tied series must be uncorrelated with those "
                "to latent demand."
            )
        return model

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return _correlated(self.rate_factors, self.demand_factors, len(self.demand_series))

    @property
    def observed_series(self) -> tuple[str, ...]:  # type: ignore[override]
        """The series to which demand factors are tied."""
        return self.demand_series

    @property
    def drift_matrix(self) -> Matrix:
        """``K``, of shape (states, states). The state drifts at the rate ``K (s̄ − s)``."""
        speeds = _joined(self.kappa_r, self.kappa_near_target, self.kappa_target, self.kappa_beta)
        size = len(speeds)
        links = np.eye(size, k=1) * (np.arange(size) < self.rate_factors)
        return speeds[:, None] * (np.eye(size) - links)

    @property
    def state_mean(self) -> Float[Array, " n"]:
        """The states' long-run means ``s̄``, in decimals a year."""
        return _joined(*[self.r_bar] * self.rate_factors, self.beta_bar)

    @property
    def shock_root(self) -> Matrix:
        """The lower Cholesky factor of ``covariance``."""
        std = _joined(self.sigma_r, self.sigma_near_target, self.sigma_target, self.sigma_beta)
        partial = jnp.zeros((len(std),) * 2).at[self._pairs].set(self.rho)
        unexplained = matmul(jnp.log1p(-(partial**2)), np.triu(np.ones(partial.shape), 1))  # type: ignore[arg-type]
        return std[:, None] * (partial + np.eye(len(std))) * jnp.exp(unexplained / 2)

    @property
    def covariance(self) -> Matrix:
        """``Σ``, the instantaneous covariance of the states, per year."""
        return matmul(root := self.shock_root, root.T)

    @property
    def correlation(self) -> Matrix:
        """The correlation matrix of the states' shocks."""
        std = jnp.sqrt(jnp.diag(self.covariance))
        return self.covariance / jnp.outer(std, std)

    def demand_slope(self, years: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return ``w(τ) = aα exp(−δτ)``. A subclass may give it any smooth shape."""
        return self.a_alpha * jnp.exp(-self.delta * years)

    def demand_profiles(self, years: Float[Array, " m"]) -> Float[Array, "demand m"]:
        """Return ``g_j(τ)``, of shape (demand factors, maturities), times any ``series_loading``.

        It is the rise in the yield that keeps investors' demand unchanged, for each unit of the
        factor. A subclass may give it any smooth shape.
        """
        logs = jnp.outer(self.profile_power, jnp.log(years)) - jnp.outer(self.profile_decay, years)
        return _joined(jnp.ones(self.demand_factors), self.series_loading)[:, None] * jnp.exp(logs)

    @cached_filter_jit
    def solve(self, *, warm_start: Matrix | None = None) -> MultifactorEquilibrium:
        """Return the equilibrium that is reached continuously as risk aversion rises from zero.

        The model can have several equilibria. A failure to find this one is recorded in the
        result's ``status``, and the turns on the way to it in ``folds``.

        Args:
            warm_start: The ``risk_matrix`` of an equilibrium at nearby parameters. The result is
                then the equilibrium that Newton's method finds from there. That is much quicker,
                but need not be the same equilibrium.
        """
        matrix, drift, folds, outcome = solve_market(self, warm_start)
        return MultifactorEquilibrium(self, matrix, drift, folds, **outcome)

    def adapted_to(self, data: Panel) -> Self:
        """Return a copy that measures each tied series from its mean, in standard deviations.

        Raises:
            InputError: If a series has fewer than two different values.
        """
        if not self.demand_series:
            return self
        series = np.array(data.require_series(*self.demand_series))
        for name, values in zip(self.demand_series, series, strict=True):
            if len(np.unique(values[~np.isnan(values)])) < 2:
                raise InputError(f"The series {name} does not vary, so it cannot explain demand.")
        return self.replace(series_mean=np.nanmean(series, 1), series_std=np.nanstd(series, 1))

    def for_any_maturities(self, longest: float) -> tuple[Self, float]:
        """Return the model, and a horizon that covers every maturity."""
        return self, LONGEST

    def starting_points(self, data: Panel) -> list[Self]:
        """Return models with means at the data's level, and a range of elasticities of demand."""
        level = float(np.nanmean(data.yields))
        means = level * ((np.arange(len(self.beta_bar)) == 0) & (self.demand_factors > 0))
        near = self.replace(r_bar=level, beta_bar=means, sigma_yield=0.001)
        slow = near.replace(
            usual.for_rate_factors(self.rate_factors), kappa_r=1.0, sigma_r=0.01, rho=0.0
        )
        others = [slow.replace(delta=delta, a_alpha=a_alpha) for delta, a_alpha in _DEMAND_TO_TRY]
        return [near, *others]


def _joined(*parts: Array | None) -> Array:
    return jnp.hstack([part for part in parts if part is not None])


def _correlated(rates: int, latent: int, tied: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of states that have an entry in ``rho``.

    Yields could hardly tell a series' effect from its correlation with latent demand.
    """
    rows, columns = np.tril_indices(rates + latent + tied, -1)
    kept = (rows < rates + latent) | (columns < rates) | (columns >= rates + latent)
    return rows[kept], columns[kept]


def _count_demand(rate_factors: int, latent: int, series: tuple[str, ...]) -> int:
    require_count("rate_factors", rate_factors, 1, 3)
    require_count("demand_factors", latent, 0, _MOST_DEMAND_FACTORS)
    require_count("The number of demand factors", latent + len(series), 1, _MOST_DEMAND_FACTORS)
    if len(set(series)) < len(series):
        raise InputError("demand_series names a series twice.")
    return latent + len(series)
