"""The parameters of the long-run risks model."""

from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.core.anchors import Anchor, Preset, curve_anchors, short_and_long
from tsm_jax.core.model import Model
from tsm_jax.core.moments import Moment
from tsm_jax.core.parameters import parameter
from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.models.long_run_risks import observations, population
from tsm_jax.models.long_run_risks.equilibrium import LongRunRisksEquilibrium
from tsm_jax.models.long_run_risks.measurement import SERIES
from tsm_jax.models.long_run_risks.reparameterisation import LongRunRisksBounds
from tsm_jax.models.long_run_risks.shocks import GammaShocks, VarianceShocks
from tsm_jax.models.long_run_risks.wealth import discount_factor, solve_wealth
from tsm_jax.numerics.status import Status, first_failure
from tsm_jax.priors import LogNormal, Normal, Uniform
from tsm_jax.runtime.program_cache import cached_filter_jit

Scalar = Float[Array, ""]

_SAME_PREFERENCES = 1e-9  # γψ this close to one is power utility.
_HIGHEST_FLOOR = 1e-4
_PREFERENCES_TO_TRY = ((10.0, 1.5), (10.0, 0.25), (30.0, 0.8))
_AVERSE_TO_TRY = ((30.0, 1.5), (100.0, 1.0), (200.0, 1.5))  # With anchors, psi stays near one.
# The anchors' widths are about the standard errors of 40 years of US yields. The likelihood gains
# so much from a low psi, and the absurd mean yields that go with it, that the means need a limit.
_MEAN_LIMIT = 3.0
_LEVEL_STD, _SPREAD_STD, _VOLATILITY_STD = 0.007, 0.0015, 0.005
_SLOPE_STDS = {2: 0.4, 5: 0.7}
_CHOICES = {
    "utility": ("recursive", "power"),
    "shocks": ("normal", "gamma"),
    "floored": ("auto", "shocks", "state"),
    "likelihood": ("kalman", "inversion"),
}


class LongRunRisks(Model):
    """The long-run risks model of Bansal and Shaliastovich (2012).

    An investor with recursive preferences faces persistent shocks to expected consumption growth
    ``x_c``, to expected inflation ``x_π``, and to the variance of each. With a prime for next
    quarter, and independent shocks ``η``, ``e`` and ``w`` of variance one,

        Δc'    = μ_c + x_c + σ_c η_c'
        π'     = μ_π + x_π + σ_π η_π'
        x_c'   = ρ_c x_c + ρ_cπ x_π + √v_c e_c'
        x_π'   = ρ_π x_π + √v_π e_π'
        v_c'   = σ_xc² + ν_c (v_c − σ_xc²) + σ_wc w_c'
        v_π'   = σ_xπ² + ν_π (v_π − σ_xπ²) + σ_wπ w_π'

    These are the paper's equations 13 to 18, in which the variances ``v`` are written ``σ²_ct`` and
    ``σ²_πt``. The model is quarterly, and its parameters are quarterly decimals as in Table 4,
    except for ``sigma_yield`` and ``sigma_growth``. By default a fit holds ``delta``, ``mu_c``,
    ``sigma_c``, ``mu_pi`` and ``sigma_pi`` fixed.

    Attributes:
        delta: The subjective discount factor.
        gamma: Relative risk aversion.
        psi: The elasticity of intertemporal substitution.
        mu_c: Mean consumption growth.
        sigma_c: The standard deviation of short-run shocks to consumption growth.
        rho_c: The persistence of expected growth.
        rho_cpi: The effect of expected inflation on next quarter's expected growth.
        sigma_xc: The square root of the mean variance of shocks to expected growth.
        mu_pi: Mean inflation.
        sigma_pi: The standard deviation of short-run shocks to inflation.
        rho_pi: The persistence of expected inflation.
        sigma_xpi: The square root of the mean variance of shocks to expected inflation.
        nu_c: The persistence of the growth variance.
        nu_pi: The persistence of the inflation variance.
        sigma_wc: The standard deviation of shocks to the growth variance.
        sigma_wpi: The standard deviation of shocks to the inflation variance.
        sigma_yield: The standard deviation of each yield's measurement error, in decimals a year.
        sigma_growth: That of the error in measured expected growth, in decimals a year.
        sigma_growth_variance: That of the error in the measured growth variance.
        sigma_inflation_variance: That of the error in the measured inflation variance.
        utility: ``"recursive"``, or ``"power"``, which sets ``ψ = 1/γ`` and ignores ``psi``.
        shocks: The distribution of the shocks to the variances, ``"normal"`` or ``"gamma"``
            (equation A.3). Both have the same mean and variance.
        gamma_shape: The shape of gamma shocks. The default is the largest that keeps each variance
            positive.
        variance_floor: The least variance that a shock to expectations can have. The default is 4%
            of the mean variances in Table 4.
        floored: What the floor applies to in a simulation, either the ``"shocks"`` that a variance
            scales or the ``"state"`` itself. ``"auto"`` chooses what the likelihood assumes.
        likelihood: ``"kalman"`` for a quasi-likelihood with errors on all yields, or
            ``"inversion"`` for the paper's, in which three yields are exact (equations 33 and 34).

    Examples:
        ```python
        import tsm_jax as tsm

        moments = tsm.LongRunRisks.paper().solve().describe([1, 2, 3, 4, 5])
        print(moments["mean_yield"], moments["eh_slope"])
        ```
    """

    delta: Scalar = parameter(
        Positive(),
        prior=Normal(0.994, 0.005),
        fixed=True,
        symbol="δ",
        meaning="Quarterly discount factor",
    )
    gamma: Scalar = parameter(
        Positive(), prior=LogNormal(10, 1.0), symbol="γ", meaning="Relative risk aversion"
    )
    psi: Scalar = parameter(
        Positive(),
        prior=LogNormal(1.5, 0.7),
        symbol="ψ",
        meaning="Elasticity of intertemporal substitution",
    )
    mu_c: Scalar = parameter(
        Real(0.002),
        prior=Normal(0.005, 0.002),
        fixed=True,
        symbol="μ_c",
        meaning="Mean consumption growth, a quarterly decimal",
    )
    sigma_c: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(0.005, 0.5),
        fixed=True,
        symbol="σ_c",
        meaning="Short-run volatility of consumption growth, a quarterly decimal",
    )
    rho_c: Scalar = parameter(
        Interval(-1, 1),
        prior=Uniform(-1, 1),
        symbol="ρ_c",
        meaning="Quarterly persistence of expected growth",
    )
    rho_cpi: Scalar = parameter(
        Real(0.05),
        prior=Normal(0, 0.1),
        symbol="ρ_cπ",
        meaning="Effect of expected inflation on next quarter's expected growth",
    )
    sigma_xc: Scalar = parameter(
        Positive(),
        prior=LogNormal(1e-3, 1.0),
        symbol="σ_xc",
        meaning="Typical size of shocks to expected growth, a quarterly decimal",
    )
    mu_pi: Scalar = parameter(
        Real(0.002),
        prior=Normal(0.009, 0.004),
        fixed=True,
        symbol="μ_π",
        meaning="Mean inflation, a quarterly decimal",
    )
    sigma_pi: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(0.005, 0.5),
        fixed=True,
        symbol="σ_π",
        meaning="Short-run volatility of inflation, a quarterly decimal",
    )
    rho_pi: Scalar = parameter(
        Interval(-1, 1),
        prior=Uniform(-1, 1),
        symbol="ρ_π",
        meaning="Quarterly persistence of expected inflation",
    )
    sigma_xpi: Scalar = parameter(
        Positive(),
        prior=LogNormal(1e-3, 1.0),
        symbol="σ_xπ",
        meaning="Typical size of shocks to expected inflation, a quarterly decimal",
    )
    nu_c: Scalar = parameter(
        Interval(0, 1),
        prior=Uniform(0, 1),
        symbol="ν_c",
        meaning="Quarterly persistence of the variance of expected growth",
    )
    nu_pi: Scalar = parameter(
        Interval(0, 1),
        prior=Uniform(0, 1),
        symbol="ν_π",
        meaning="Quarterly persistence of the variance of expected inflation",
    )
    sigma_wc: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(2e-7, 1.5),
        symbol="σ_wc",
        meaning="Size of shocks to the variance of expected growth",
    )
    sigma_wpi: Scalar = parameter(
        Positive(or_zero=True),
        prior=LogNormal(2e-7, 1.5),
        symbol="σ_wπ",
        meaning="Size of shocks to the variance of expected inflation",
    )
    sigma_yield: Scalar = parameter(
        Positive(),
        prior=LogNormal(1e-3, 1.5),
        unit="bp",
        default=5e-4,
        symbol="σ_y",
        meaning="Standard deviation of each yield's measurement error",
    )
    sigma_growth: Scalar = parameter(
        Positive(),
        prior=LogNormal(5e-3, 1.5),
        unit="%",
        default=5e-3,
        symbol="σ_g",
        meaning="Standard deviation of the error in measured expected growth, a year",
    )
    sigma_growth_variance: Scalar = parameter(
        Positive(),
        prior=LogNormal(1e-6, 1.5),
        default=1e-6,
        symbol="σ_vc",
        meaning="Standard deviation of the error in the measured growth variance",
    )
    sigma_inflation_variance: Scalar = parameter(
        Positive(),
        prior=LogNormal(1e-6, 1.5),
        default=1e-6,
        symbol="σ_vπ",
        meaning="Standard deviation of the error in the measured inflation variance",
    )
    utility: Literal["recursive", "power"] = eqx.field(static=True, default="recursive")
    shocks: Literal["normal", "gamma"] = eqx.field(static=True, default="normal")
    gamma_shape: float | None = eqx.field(static=True, default=None)
    variance_floor: float = eqx.field(static=True, default=5e-8)
    floored: Literal["auto", "shocks", "state"] = eqx.field(static=True, default="auto")
    likelihood: Literal["kalman", "inversion"] = eqx.field(static=True, default="kalman")

    default_frequency: ClassVar[Frequency] = "quarterly"
    observed_series: ClassVar[tuple[str, ...]] = SERIES
    named_moments: ClassVar[tuple[Moment, ...]] = population.MACRO_MOMENTS
    cpu_lanes: ClassVar[int] = 2
    headline_figures: ClassVar[tuple[str, ...]] = ("kappa1", "mean_yield", "eh_slope", "cp_r2")
    recommended_errors: ClassVar[ErrorKind] = "independent"
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.require_shapes()
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        if not _is_between(self.variance_floor, 0, _HIGHEST_FLOOR):
            raise InputError(
                f"variance_floor must be between 0 and {_HIGHEST_FLOOR:g}, not "
                f"{self.variance_floor}. It is a quarterly variance, such as 5e-8."
            )
        if self.gamma_shape is not None and not _is_between(self.gamma_shape, 0, np.inf):
            raise InputError(f"gamma_shape must be positive, not {self.gamma_shape}.")
        if self.gamma_shape is not None and self.shocks != "gamma":
            raise InputError("gamma_shape applies only if shocks is 'gamma'.")

    @classmethod
    def paper(cls) -> Self:
        """Return the model at the estimates in Table 4 of Bansal and Shaliastovich (2012).

        The paper does not report the measurement errors, so those are round numbers of our own.
        """
        values: dict[str, Any] = {
            "delta": 0.994,
            "gamma": 20.9,
            "psi": 1.81,
            "mu_c": 0.0049,
            "sigma_c": 0.0046,
            "rho_c": 0.81,
            "rho_cpi": -0.047,
            "sigma_xc": 0.00109,
            "mu_pi": 0.009,
            "sigma_pi": 0.0055,
            "rho_pi": 0.988,
            "sigma_xpi": 0.00111,
            "nu_c": 0.994,
            "nu_pi": 0.979,
            "sigma_wc": 1.85e-7,
            "sigma_wpi": 1.81e-7,
        }
        return cls(**values)

    @property
    def inverse_psi(self) -> Scalar:
        """``1/ψ``, the inverse elasticity of substitution. Under power utility it is ``gamma``."""
        return self.gamma if self.utility == "power" else 1 / self.psi

    @property
    def short_run_std(self) -> Float[Array, " 2"]:
        """``(σ_c, σ_π)``, the quarterly standard deviations of the two short-run shocks."""
        return jnp.stack([self.sigma_c, self.sigma_pi])

    def variance_shocks(self) -> VarianceShocks:
        """Return the distribution of the shocks to the variances. A subclass may give another."""
        if self.shocks == "normal":
            return VarianceShocks()
        persistence = jnp.stack([self.nu_c, self.nu_pi])
        if self.gamma_shape is not None:
            return GammaShocks(jnp.full(2, self.gamma_shape**-0.5), persistence)
        # The least tilt that keeps the variances positive.
        means = jnp.stack([self.sigma_xc, self.sigma_xpi]) ** 2
        tilt = jnp.stack([self.sigma_wc, self.sigma_wpi]) / ((1 - persistence) * means)
        return GammaShocks(tilt, persistence)

    @property
    def floor_rule(self) -> Literal["shocks", "state"] | None:
        """What a simulation applies the floor to, which is ``"shocks"`` or ``"state"``.

        It is None if gamma shocks keep the variances positive without a floor.
        """
        if self.floored != "auto":
            return self.floored
        if self.shocks == "gamma" and self.gamma_shape is None:
            return None
        return "state" if self.likelihood == "inversion" else "shocks"

    @cached_filter_jit
    def solve(self) -> LongRunRisksEquilibrium:
        """Return the equilibrium, found by solving equation A.8 for its smallest root ``κ₁``.

        If there is no root between zero and one, wealth has no finite price, and the ``status``
        says so. Under power utility bond prices do not depend on ``κ₁``, so the solve succeeds even
        then.
        """
        wealth = solve_wealth(self)
        kappa1 = jnp.exp(-wealth.decay)
        factor = discount_factor(self, kappa1)
        power = jnp.abs(self.inverse_psi / self.gamma - 1) <= _SAME_PREFERENCES
        status = first_failure(
            (self.is_valid(), Status.INVALID_PARAMETER),
            (wealth.found | power, Status.NO_WEALTH_PRICE),
            (jnp.isfinite(jnp.hstack(factor)).all(), Status.NOT_FINITE),
        )
        ok = status == Status.OK.value
        return LongRunRisksEquilibrium(
            self,
            jnp.where(ok & wealth.found, kappa1, jnp.nan),
            jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), factor),
            status=status,
            residual=jnp.where(wealth.found | ~ok, wealth.residual, 0),
        )

    def observations(self, data: Panel) -> Panel:
        """Return a quarterly panel of the yields and of measures of the four states.

        The measures are the series ``expected_growth``, ``expected_inflation``, ``growth_variance``
        and ``inflation_variance``. If the data lack them, they are computed by
        ``analysis.survey_uncertainty``. Yields shorter than a year then serve only as its
        predictors and are dropped, as in the paper.
        """
        return observations.prepare(self, data)

    def anchored_preset(self, data: Panel) -> Preset:
        """Return anchors on the level and volatility of yields, and on their predictability.

        The anchors are on the short yield's mean, the mean spread, the standard deviations of the
        short and the long yield, and the 2- and 5-year Campbell-Shiller slopes. Two more are on the
        volatilities of growth and inflation, which the paper also matches (footnote 8). All are
        centred on the sample, and any that the data cannot give is left out.
        """
        own = self.observations(data)
        anchors = [
            Anchor(
                each.name, std=_SPREAD_STD if "-" in each.name else _LEVEL_STD, limit=_MEAN_LIMIT
            )
            for each in curve_anchors(own)
        ]
        ends = dict.fromkeys(short_and_long(own))
        anchors += [Anchor(f"std({label})", std=_VOLATILITY_STD) for label in ends]
        anchors += [
            Anchor(f"campbell_shiller({years}y)", std=std)
            for years, std in _SLOPE_STDS.items()
            if {1, years - 1, years} <= set(own.maturities)
        ]
        anchors += [Anchor(m.name) for m in self.named_moments if m.series[0] in data.series]
        near = self.starting_points(own)[0]
        return Preset(anchors, starts=[near.replace(gamma=g, psi=p) for g, p in _AVERSE_TO_TRY])

    def recommended_preset(self, data: Panel) -> Preset:
        """Return ``anchored_preset``. Persistent errors would take over the mean of yields."""
        return self.anchored_preset(data)

    def errors_cannot_persist(self) -> str | None:
        """Return a sentence that says why the pricing errors cannot persist, or else None."""
        if self.likelihood == "inversion":
            return "Inversion takes each date alone. Use likelihood='kalman'."
        return super().errors_cannot_persist()

    def starting_points(self, data: Panel) -> list[Self]:
        """Return six models with the measured states' dynamics, and a range of preferences."""
        near = self.replace(observations.measured_dynamics(data, self.variance_floor))
        return [
            near.replace(gamma=gamma, psi=psi, rho_cpi=feedback)
            for gamma, psi in _PREFERENCES_TO_TRY
            for feedback in (-0.01, 0.01)
        ]

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """Return soft bounds that keep wealth's price finite and mean variances off the floor."""
        variances = tuple(name for name in ("sigma_xc", "sigma_xpi") if name in free)
        return LongRunRisksBounds(self.utility != "power", variances)

    def idle_parameters(self) -> tuple[str, ...]:
        """Return ``("psi",)`` under power utility, and otherwise an empty tuple."""
        return ("psi",) if self.utility == "power" else ()

    def data_warnings(self, data: Panel) -> list[str]:
        """Return warnings of variances at their floor, dates left out, and an implausible mean."""
        return observations.warnings_about(self.solve(), data)


def _is_between(value: Any, lower: float, upper: float) -> bool:
    return isinstance(value, int | float) and lower < value < upper
