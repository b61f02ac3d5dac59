"""The parameters of the preferred-habitat model."""

from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.core.anchors import Preset
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import parameter
from tsm_jax.core.released import overrides
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.maturities import LONGEST
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.models.habitat import solver
from tsm_jax.models.habitat.canonical import REPLACED
from tsm_jax.models.habitat.equilibrium import HabitatEquilibrium, from_root
from tsm_jax.models.habitat.multifactor.solver import solve_market
from tsm_jax.models.habitat.reparameterisation import LoadingCoordinates
from tsm_jax.priors import LogNormal, Normal, Uniform
from tsm_jax.runtime.program_cache import cached_filter_jit

Scalar = Float[Array, ""]

_EXACT = 1e-6  # An error of a hundredth of a basis point is as good as none.
# Pairs of delta and a_alpha. Demand at shorter maturities must be more elastic to matter as much.
_DEMAND_TO_TRY = ((0.3, 50.0), (0.3, 500.0), (1.0, 500.0), (1.0, 5000.0))


class Habitat(Model):
    """The preferred-habitat model of Vayanos and Vila (2021) and Kaminska and Zinna (2014).

    Risk-averse arbitrageurs trade with investors who want bonds of particular maturities, so
    changes in those investors' demand move term premia. The short rate ``r`` and the demand factor
    ``β`` follow Ornstein-Uhlenbeck processes, and the investors' demand at maturity ``τ`` rises
    with that bond's yield ``R``:

        dr = κ_r (r̄ − r) dt + σ_r dB_r
        dβ = κ_β (β̄ − β) dt + σ_β dB_β
        demand = α exp(−δτ) τ (R − β)

    These are equations 1, 5 and 2 of Kaminska and Zinna. A rise in ``β`` is thus a fall in demand.
    The arbitrageurs' risk aversion ``a`` is identified only through its products with ``α`` and
    ``θ``. Rates are decimals a year, and time is in years.

    Start from ``Habitat.paper()`` or ``Habitat.vayanos_vila()``, and change values with
    ``replace``.

    Attributes:
        kappa_r: The short rate's speed of mean reversion.
        r_bar: The short rate's long-run mean. It is fixed by default.
        kappa_beta: The demand factor's speed of mean reversion.
        beta_bar: The demand factor's long-run mean.
        sigma_r: The short rate's volatility.
        sigma_beta: The demand factor's volatility.
        rho: The correlation between the two shocks.
        a_alpha: Risk aversion times ``α``, the slope of demand.
        delta: The rate at which the slope of demand declines with maturity. It is fixed by default.
        max_maturity: The longest maturity that investors demand, in years. It is fixed by default.
        sigma_yield: The standard deviation of each yield's measurement error.
        a_theta: Optionally, risk aversion times ``θ``. If it is given, demand loads on ``β`` by
            ``θ (exp(−δτ) − exp(−δ_θ τ))``, as in Vayanos and Vila, in place of ``α τ exp(−δτ)``.
        delta_theta: ``δ_θ``, which must be given together with ``a_theta``. Both are fixed by
            default.
        transition: How the states move between dates. ``"euler"`` is the approximation that
            Kaminska and Zinna use, and ``"exact"`` is the exact distribution.
        equilibrium_type: The class that ``solve`` returns. A subclass may set it to a subclass of
            the equilibrium. Unlike overriding ``solve``, that keeps the search's coordinates.
        samples_in_canonical_coordinates: Whether samplers use the coordinates in which the
            equilibrium is explicit. A subclass turns this off if its posterior lies where those are
            singular. Nor are they used if a series ``demand`` is observed with no real error.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.Habitat.paper().replace(a_alpha=60.0)
        print(model.solve().describe([2, 5, 10])["demand_loading"])
        ```
    """

    kappa_r: Scalar = parameter(
        Positive(),
        prior=LogNormal(0.2, 1.0),
        symbol="κ_r",
        meaning="Speed at which the short rate reverts to its mean, per year",
    )
    r_bar: Scalar = parameter(
        Real(0.02),
        prior=Normal(0.03, 0.03),
        fixed=True,
        unit="%",
        symbol="r̄",
        meaning="Long-run mean of the short rate",
    )
    kappa_beta: Scalar = parameter(
        Positive(),
        prior=LogNormal(0.2, 1.0),
        symbol="κ_β",
        meaning="Speed at which the demand factor reverts to its mean, per year",
    )
    beta_bar: Scalar = parameter(
        Real(0.02),
        prior=Normal(0.03, 0.05),
        unit="%",
        symbol="β̄",
        meaning="Long-run mean of the demand factor",
    )
    sigma_r: Scalar = parameter(
        Positive(),
        prior=LogNormal(0.015, 1.0),
        unit="%",
        symbol="σ_r",
        meaning="Annual volatility of the short rate",
    )
    sigma_beta: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(0.015, 1.0),
        unit="%",
        symbol="σ_β",
        meaning="Annual volatility of the demand factor",
    )
    rho: Scalar = parameter(
        Interval(-1, 1),
        prior=Uniform(-1, 1),
        symbol="ρ",
        meaning="Correlation of shocks to the short rate and to demand",
    )
    a_alpha: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(40, 1.5),
        symbol="aα",
        meaning="Arbitrageurs' risk aversion times the slope of investors' demand",
    )
    delta: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(0.1, 1.0),
        fixed=True,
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
    a_theta: Scalar | None = parameter(
        Positive(or_zero=True),
        prior=LogNormal(3000, 1.5),
        fixed=True,
        optional=True,
        symbol="aθ",
        meaning="Arbitrageurs' risk aversion times the scale of demand shocks",
    )
    delta_theta: Scalar | None = parameter(
        Positive(),
        prior=LogNormal(0.3, 1.0),
        fixed=True,
        optional=True,
        symbol="δ_θ",
        meaning="Second rate of decay, which shapes demand shocks across maturities",
    )
    transition: Literal["euler", "exact"] = eqx.field(static=True, default="euler")

    default_maturities: ClassVar[tuple[float, ...]] = (2.0, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 20.0)
    equilibrium_type: ClassVar[type[HabitatEquilibrium]] = HabitatEquilibrium
    samples_in_canonical_coordinates: ClassVar[bool] = True
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.require_shapes()
        if self.transition not in ("euler", "exact"):
            raise unknown_name("transition", self.transition, ["euler", "exact"])
        if (self.a_theta is None) != (self.delta_theta is None):
            raise InputError("The Vayanos-Vila demand curve needs both a_theta and delta_theta.")

    @classmethod
    def paper(cls) -> Self:
        """Return the model at the estimates in Table 2 of Kaminska and Zinna (2014).

        The paper does not state the longest maturity, so we take 20 years.
        """
        values: dict[str, Any] = {
            "kappa_r": 0.23,
            "r_bar": 0.02,
            "kappa_beta": 0.15,
            "beta_bar": 0.0237,
            "sigma_r": 0.0221,
            "sigma_beta": 0.0072,
            "rho": 0.2463,
            "a_alpha": 42.56,
            "delta": 0.1,
            "max_maturity": 20.0,
            "sigma_yield": 0.000841,
        }
        return cls(**values)

    @classmethod
    def vayanos_vila(cls) -> Self:
        """Return the model at the calibration in Table I of Vayanos and Vila (2021).

        That table has no means and no measurement error. We set ``r_bar`` to 2%, ``beta_bar`` to
        zero and ``sigma_yield`` to 0.1 bp.
        """
        values: dict[str, Any] = {
            "kappa_r": 0.125,
            "r_bar": 0.02,
            "kappa_beta": 0.053,
            "beta_bar": 0.0,
            "sigma_r": 0.0146,
            "sigma_beta": 0.0146,
            "rho": 0.0,
            "a_alpha": 35.3,
            "delta": 0.297,
            "max_maturity": 30.0,
            "sigma_yield": 1e-5,
            "a_theta": 3155.0,
            "delta_theta": 0.307,
            "transition": "exact",
        }
        return cls(**values)

    @property
    def mean_reversion(self) -> Float[Array, " 2"]:
        """The speeds ``(κ_r, κ_β)``, which form the diagonal of the matrix ``K``."""
        return jnp.stack([self.kappa_r, self.kappa_beta])

    @property
    def drift_matrix(self) -> Float[Array, "2 2"]:
        """``K = diag(κ_r, κ_β)``. The state drifts at the rate ``K (s̄ − s)``."""
        return jnp.diag(self.mean_reversion)

    def demand_slope(self, years: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return ``w(τ) = aα exp(−δτ)``. A subclass may give it any smooth shape."""
        return self.a_alpha * jnp.exp(-self.delta * years)

    def demand_profiles(self, years: Float[Array, " m"]) -> Float[Array, "1 m"]:
        """Return ``g(τ)`` in ``demand = w(τ) τ (R − g(τ) β)/a``, of shape (1, maturities).

        It is one, unless ``a_theta`` is given. A subclass may give it any smooth shape.
        """
        if self.a_theta is None or self.delta_theta is None:
            return jnp.ones((1, len(years)))
        loading = jnp.exp(-self.delta * years) - jnp.exp(-self.delta_theta * years)
        return (self.a_theta * loading / (self.demand_slope(years) * years))[None]

    @property
    def _has_own_demand(self) -> bool:
        """If so the closed-form integrals do not apply, and ``solve`` integrates numerically."""
        return any(overrides(self, name, Habitat) for name in ("demand_slope", "demand_profiles"))

    @property
    def state_mean(self) -> Float[Array, " 2"]:
        """The long-run means ``s̄ = (r̄, β̄)``, in decimals a year."""
        return jnp.stack([self.r_bar, self.beta_bar])

    @property
    def covariance(self) -> Float[Array, "2 2"]:
        """``Σ``, the 2 × 2 instantaneous covariance of ``(r, β)``, per year."""
        cross = self.rho * self.sigma_r * self.sigma_beta
        return jnp.array([[self.sigma_r**2, cross], [cross, self.sigma_beta**2]])

    @cached_filter_jit
    def solve(self, *, warm_start: Float[Array, "2 2"] | None = None) -> HabitatEquilibrium:
        """Return the equilibrium that is reached continuously as risk aversion rises from zero.

        The model can have several equilibria. A failure to find this one is recorded in the
        result's ``status``.

        Args:
            warm_start: The ``risk_matrix`` of an equilibrium at nearby parameters. The result is
                then the equilibrium that Newton's method finds from there. That is much quicker,
                but need not be the same equilibrium.
        """
        if self._has_own_demand:
            matrix, drift, _, outcome = solve_market(self, warm_start)
            return self.equilibrium_type(self, matrix, drift, **outcome)
        arrived = jnp.array(True)
        if warm_start is None:
            warm_start, arrived = solver.start_from_risk_neutrality(self)
        root = solver.polish(
            lambda matrix: solver.implied_risk_matrix(self, solver.exposures(self, matrix)),
            warm_start,
        )
        return from_root(self, root, arrived)

    def for_any_maturities(self, longest: float) -> tuple[Self, float]:
        """Return the model, and a horizon that covers every maturity."""
        return self, LONGEST

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """Return coordinates that measure demand by its effect on yields, which is well identified.

        They need ``sigma_beta`` or ``a_alpha`` to be free. They also solve this class's equations
        themselves, so they do not apply to a subclass that overrides ``solve`` or demand. In those
        cases the search uses the parameters.
        """
        scaled = [name for name in ("sigma_beta", "a_alpha") if name in free]
        if self.a_theta is not None and self.delta_theta is not None:
            # These coordinates need demand that raises yields, and aα alone does not scale it.
            shape = float(self.a_theta) * (float(self.delta_theta) - float(self.delta))
            usable = "sigma_beta" in free and shape > 0
        else:
            usable = bool(scaled) and float(self.a_alpha) > 0
        has_ridge = len(scaled) == 2 and self.a_theta is None
        if not usable or self._has_own_demand or overrides(self, "solve", Habitat):
            return Reparameterisation()
        # With demand observed exactly, real data put the posterior where those are singular.
        latent = float(self.params.get("demand_noise", 1)) > _EXACT
        wanted = self.samples_in_canonical_coordinates and latent
        canonical = wanted and has_ridge and set(REPLACED) <= set(free)
        return LoadingCoordinates(scaled[0], "beta_bar" in free, has_ridge, canonical)

    def anchored_preset(self, data: Panel) -> Preset:
        """Return the default anchors, with ``r_bar`` and ``delta`` freed and some more starts.

        ``r_bar`` sets the level of the term premium. With ``delta`` fixed, fits to real data end
        where the equilibrium is about to vanish, or at inelastic demand, even with anchors. With
        the Vayanos-Vila demand curve only ``r_bar`` is freed.
        """
        preset = super().anchored_preset(data)
        if self.a_theta is not None:  # There delta also shapes the demand curve.
            return preset._replace(free=("r_bar",))
        near = self.starting_points(data)[-1]
        starts = [
            near.replace(delta=delta, a_alpha=a_alpha, sigma_beta=0.03)
            for delta, a_alpha in _DEMAND_TO_TRY
        ]
        return preset._replace(free=("r_bar", "delta"), starts=starts)

    def recommended_preset(self, data: Panel) -> Preset:
        """Return ``anchored_preset`` without its anchors, which would use the sample twice."""
        return self.anchored_preset(data)._replace(anchors=())

    def starting_points(self, data: Panel) -> list[Self]:
        """Return models with means at the data's level, and a range of elasticities of demand."""
        level = float(np.nanmean(data.yields))
        near = self.replace(r_bar=level, sigma_yield=0.001)
        if self.a_theta is not None:
            return [near]
        near = near.replace(beta_bar=level)
        inelastic = near.replace(kappa_r=0.1, kappa_beta=0.7, rho=-0.7)
        return [
            inelastic.replace(a_alpha=1.0, sigma_beta=0.1),
            inelastic.replace(a_alpha=0.1, sigma_beta=0.3),
            near.replace(a_alpha=20.0),
            near.replace(a_alpha=400.0),
        ]
