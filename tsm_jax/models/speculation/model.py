"""The parameters and options of the speculation model."""

import dataclasses
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.core.anchors import Preset, curve_anchors
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import added_option, parameter
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.models.speculation import hierarchy, limit, recommended
from tsm_jax.models.speculation.closures import closure_named
from tsm_jax.models.speculation.constraints import LowerTriangular, Persistences
from tsm_jax.models.speculation.economy import economy_of
from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium
from tsm_jax.models.speculation.reparameterisation import SpeculationBounds, YieldShockCoordinates
from tsm_jax.numerics.linalg import solve_lyapunov
from tsm_jax.numerics.status import Status, first_failure
from tsm_jax.priors import Prior
from tsm_jax.runtime.program_cache import cached_filter_jit

Scalar = Float[Array, ""]
Supply = Float[Array, " supply"]

_LONGEST_BOND = 50  # Years.
_MOST_STATES = 1000
_OF_SUPPLY = "supply_f", "supply_C", "supply_shocks", "supply_q", "supply_decay"


class Speculation(Model):
    """Privately informed bond traders who forecast each other (Barillas and Nimark 2016).

    Periods are months, and rates are decimals a year. The short rate ``r`` is its mean plus the sum
    of some factors ``x``, which nobody sees. Trader ``j`` sees every bond price, and a private
    signal ``z`` of the factors. The shocks ``u`` and ``ζ`` are standard normal (the paper's
    equations 4.1 to 4.3).

    ```text
    r_t = δ₀ + 1'x_t,    x_t = diag(f) x_{t−1} + C u_t,    z_t^j = x_t + diag(q) ζ_t^j
    ```

    Shocks to the supply of each bond keep prices from revealing the factors. So traders disagree,
    and a bond's price depends on what they expect others to expect.

    Optional supply factors ``β``, which the paper lacks, make the risk premium persist. Each raises
    the expected return on the bond of ``n`` months by ``b_n β``. Traders see them only through
    prices and a private signal. ``with_supply_factors`` adds them.

    ```text
    β_t = diag(supply_f) β_{t−1} + supply_C u_t + supply_shocks u'_t
    b_n = (1 − supply_decay^(n−1)) / (1 − supply_decay^(n̄−1)),  where n̄ is the longest bond
    ```

    Args:
        delta0: The mean of the short rate.
        f: The monthly persistence of each factor. Its length sets the number of factors.
        C: The lower-triangular impact of the monthly shocks on the factors.
        q: The standard deviation of the noise in a trader's signal of each factor.
        mu: The scale of mean supply, which is ``μ λⁿ`` for the bond of ``n`` months.
        lam: The ratio ``λ`` of each bond's mean supply to that of the bond a month shorter.
        sigma_v: The standard deviation of each yield's supply shock.
        max_maturity: The longest bond, in years, up to 50. Traders see a bond of every whole
            number of months up to it.
        solver: ``"limit"`` solves for all orders of expectation at once. ``"hierarchy"`` is the
            paper's iteration on finitely many, which fails when ``sigma_v`` is small.
        basis: For ``"limit"``, the number of moving averages that summarise each factor's past.
        basis_tolerance: For ``"limit"``, the largest error that this summary may leave in yields,
            relative to a month's surprise in them.
        order: For ``"hierarchy"``, the highest order of expectation.
        closure: For ``"hierarchy"``, what the order above the highest is. With ``"last"`` it
            equals the highest, and with ``"zero"`` it is zero, as in the paper. With
            ``"chebyshev"`` it is extrapolated from all the lower orders. That closure converges at
            much smaller ``sigma_v``, and needs a low ``order``, such as 8.
        dispersion_mean: The mean of the normal prior on the standard deviation, across traders,
            of forecasts of the short rate.
        dispersion_std: The standard deviation of that prior.
        supply_f: The monthly persistence of each supply factor. Its length sets their number.
        supply_C: Their responses to the shocks of the short rate's factors, with a row for each.
        supply_shocks: The lower-triangular impact of their own shocks.
        supply_q: The standard deviation of the noise in a trader's signal of each. A fit holds it
            fixed, because yields say nothing about it.
        supply_decay: How slowly each one's effect on returns levels off with maturity.
        sigma_v_power: If given, the independent shock to a yield of ``τ`` years has the standard
            deviation ``sigma_v × τ^sigma_v_power``.
        priors: ``"flat"`` for the paper's, with our soft bounds, or ``"weak"`` for proper priors
            that need no bounds.
        dispersion_horizon: The months ahead of the forecasts whose dispersion has a prior. With
            zero there is no such prior.
        solver_tolerance: The relative change in the unknowns at which a solver stops.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.Speculation.paper().replace(sigma_v=0.0005)
        print(model.solve().describe([1, 5]))
        ```
    """

    delta0: Scalar = parameter(
        Positive(or_zero=True), unit="%", symbol="δ_0", meaning="Mean of the short rate"
    )
    f: Float[Array, " factors"] = parameter(
        Persistences(), symbol="F", meaning="Monthly persistence of each factor"
    )
    C: Float[Array, "factors factors"] = parameter(
        LowerTriangular(),
        unit="%",
        symbol="C",
        meaning="Cholesky factor of the covariance of monthly shocks to the factors",
    )
    q: Float[Array, " factors"] = parameter(
        Positive(),
        unit="%",
        symbol="Q",
        meaning="Standard deviation of the noise in a trader's signal of each factor",
    )
    mu: Scalar = parameter(
        Positive(or_zero=True), symbol="μ", meaning="Scale of the mean supply of bonds"
    )
    lam: Scalar = parameter(
        Positive(),
        symbol="λ",
        meaning="Ratio of each bond's mean supply to that of the bond a month shorter",
    )
    sigma_v: Scalar = parameter(
        Positive(),
        unit="bp",
        symbol="σ_v",
        meaning="Standard deviation of each yield's supply shock",
    )
    max_maturity: float = eqx.field(static=True, default=5.0)
    solver: Literal["limit", "hierarchy"] = eqx.field(static=True, default="limit")
    basis: int = eqx.field(static=True, default=8)
    basis_tolerance: float = eqx.field(static=True, default=3e-3)
    order: int = eqx.field(static=True, default=40)
    closure: Literal["last", "zero", "chebyshev"] = eqx.field(static=True, default="last")
    dispersion_mean: float = eqx.field(static=True, default=0.002)
    dispersion_std: float = eqx.field(static=True, default=0.0005)
    _: dataclasses.KW_ONLY
    supply_f: Supply | None = parameter(
        Interval(0, 1), optional=True, symbol="F_β", meaning="Monthly persistence of supply"
    )
    supply_C: Float[Array, "supply factors"] | None = parameter(
        Real(0.01),
        optional=True,
        unit="%",
        symbol="C_β",
        meaning="Response of each supply factor to the shocks of the short rate's factors",
    )
    supply_shocks: Float[Array, "supply supply"] | None = parameter(
        LowerTriangular(),
        optional=True,
        unit="%",
        symbol="S_β",
        meaning="Cholesky factor of the covariance of the supply factors' own monthly shocks",
    )
    supply_q: Supply | None = parameter(
        Positive(),
        optional=True,
        fixed=True,
        unit="%",
        symbol="Q_β",
        meaning="Standard deviation of the noise in a trader's signal of each supply factor",
    )
    supply_decay: Supply | None = parameter(
        Persistences(),
        optional=True,
        symbol="λ_β",
        meaning="How slowly a supply factor's effect on returns levels off with maturity",
    )
    sigma_v_power: Scalar | None = parameter(
        optional=True,
        symbol="p",
        meaning="Power of maturity, in years, that scales each yield's independent supply shock",
    )
    priors: Literal["flat", "weak"] = added_option("flat")
    dispersion_horizon: int = added_option(1)
    solver_tolerance: float = added_option(1e-10)

    default_objective: ClassVar[Literal["likelihood", "posterior"]] = "posterior"
    default_starts: ClassVar[int] = 2
    suggested_sampler: ClassVar[str | None] = "surrogate"
    cpu_lanes: ClassVar[int] = 1
    headline_figures: ClassVar[tuple[str, ...]] = ("forecast_dispersion",)
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        factors = max(getattr(self.f, "size", 1), 1)
        if 0 < len(absent := [n for n in _OF_SUPPLY if getattr(self, n) is None]) < len(_OF_SUPPLY):
            raise InputError(
                f"Supply factors also need {', '.join(absent)}. The method with_supply_factors, or "
                "the preset 'recommended', gives starting values."
            )
        supply = 0 if absent else max(getattr(self.supply_f, "size", 1), 1)
        shapes: dict[str, Any] = dict.fromkeys(_OF_SUPPLY, (supply,))
        shapes |= {"supply_C": (supply, factors), "supply_shocks": (supply, supply)}
        self.require_shapes(f=(factors,), C=(factors, factors), q=(factors,), **shapes)
        choices = {
            "solver": ["limit", "hierarchy"],
            "closure": ["last", "zero", "chebyshev"],
            "priors": ["flat", "weak"],
        }
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise unknown_name(name, getattr(self, name), known)
        for name in ("basis", "order"):
            require_count(name, getattr(self, name), 1, _MOST_STATES // (factors + supply) - 1)
        require_count("dispersion_horizon", self.dispersion_horizon, 0, 12 * _LONGEST_BOND)
        tolerances = "basis_tolerance", "solver_tolerance"
        for name in ("max_maturity", *tolerances, "dispersion_mean", "dispersion_std"):
            value = getattr(self, name)
            if (
                isinstance(value, bool)
                or not isinstance(value, int | float)
                or not 0 < value < np.inf
            ):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        months = 12 * self.max_maturity
        if abs(months - round(months)) > 1e-3 or not 2 <= round(months) <= 12 * _LONGEST_BOND:
            raise InputError(
                f"max_maturity is in years: a whole number of months, from 2 months to "
                f"{_LONGEST_BOND} years, not {self.max_maturity}."
            )

    @classmethod
    def paper(cls) -> Self:
        """Return the model at the posterior mode in Table 1 of Barillas and Nimark (2016)."""
        values: dict[str, Any] = {
            "delta0": 0.059,
            "f": [0.99, 0.96, 0.7, 0.022],
            "C": [
                [0.012, 0, 0, 0],
                [-0.0015, 0.0037, 0, 0],
                [-0.0019, -0.0045, 0.012, 0],
                [0.00026, -0.02, 0.0067, 0.01],
            ],
            "q": [0.011, 0.015, 0.0027, 0.0014],
            "mu": 0.5,
            "lam": 0.94,
            "sigma_v": 0.0086,
        }
        return cls(**values)

    def signal_noise(self) -> Float[Array, " factors"]:
        """Return the standard deviation of the noise in a trader's signal of each factor.

        It is ``q``, in decimals a year. A subclass may make it any function of its parameters.
        """
        return self.q

    @cached_filter_jit
    def solve(self, *, warm_start: Any = None) -> SpeculationEquilibrium:
        """Return the equilibrium. If none is found, its ``ok`` is false and ``message`` says why.

        It works under ``jit``, ``vmap`` and ``grad``.

        Args:
            warm_start: The ``warm_start`` of an equilibrium at nearby parameters, with the same
                options. It makes the solve quicker.
        """
        checks: list[tuple[Any, Any]] = []
        economy, search = economy_of(self), (self.solver_tolerance, warm_start)
        if self.solver == "hierarchy":
            closure = closure_named(self.closure, len(economy.f))
            solution, root = hierarchy.solve(economy, closure, self.order, *search)
            public_form = error = forgetting = None
            checks.append((root.ok, Status.HIERARCHY_DIVERGED))
        else:
            solution, public_form, root, error, forgetting = limit.solve(
                economy, self.basis, *search
            )
            fixed = jax.lax.stop_gradient(forgetting)
            revealed = jnp.isfinite(solve_lyapunov(fixed, jnp.eye(len(fixed)))).all()
            checks += [
                (root.ok, root.status),
                (revealed, Status.NOT_REVEALING),
                (error <= self.basis_tolerance, Status.INACCURATE),
            ]
        status = first_failure((self.is_valid(), Status.INVALID_PARAMETER), *checks)
        solution, public_form = jax.tree.map(
            lambda value: jnp.where(status == Status.OK.value, value, jnp.nan),
            (solution, public_form),
        )
        found = error, solution, public_form, root.value, forgetting
        return SpeculationEquilibrium(self, *found, status=status, residual=root.residual)

    def with_supply_factors(self, count: int = 1) -> Self:
        """Return a copy with this many persistent supply factors, at starting values.

        With a ``count`` of zero it has none, as in the paper.
        """
        require_count("count", count, 0, _MOST_STATES)
        values = recommended.supply_factors(count, len(self.f))
        return self.replace(values if count else dict.fromkeys(values))

    def recommended_form(self) -> Self:
        """Return the model with weak priors, persistent supply and a quicker solve.

        A model without supply factors gets two, and keeps only the first three factors of the
        short rate. One whose ``priors`` are already ``"weak"`` is returned as it is.
        """
        return self if self.priors == "weak" else recommended.form(self)

    def default_priors(self) -> dict[str, Prior | None]:
        """Return each parameter's prior by name, as the option ``priors`` chooses them."""
        own = super().default_priors()
        weak = recommended.PRIORS if self.priors == "weak" else {}
        return {name: prior or weak.get(name) for name, prior in own.items()}

    def with_observed_dispersion(self) -> Self:
        """Return a copy without the model's own prior on forecast dispersion."""
        return self.replace(dispersion_horizon=0)

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """Return the soft bounds that flat priors need, or the coordinates for weak priors."""
        if self.priors == "weak":
            return YieldShockCoordinates(len(self.f), free, bounded=False)
        return SpeculationBounds(len(self.f), free)

    def anchored_preset(self, data: Panel) -> Preset:
        """Return anchors on the mean curve, about which the likelihood says almost nothing."""
        return Preset(curve_anchors(data))

    def recommended_preset(self, data: Panel) -> Preset:
        """Return anchors on the mean spread, and on the mean and volatility of the curve's ends."""
        return Preset(curve_anchors(data, "mean", "log_std"))

    def errors_cannot_persist(self) -> str | None:
        """Return a sentence that says why the pricing errors cannot persist."""
        return "It has no pricing errors: its supply shocks are part of the equilibrium."

    def starting_points(self, data: Panel) -> list[Self]:
        """Return a start with slow factors, noisy signals, and small independent supply shocks."""
        factors, yields = len(self.f), np.asarray(data.yields)
        half_lives = 70 / 2.6 ** np.arange(factors)
        guess = self.replace(
            delta0=max(float(np.nanmean(yields)), 0.01),
            f=0.5 ** (1 / half_lives),
            C=0.004 * np.eye(factors),
            q=np.full(factors, 0.02),
            sigma_v=0.0005,
        )
        return [guess.replace(recommended.start(factors)) if self.priors == "weak" else guess]
