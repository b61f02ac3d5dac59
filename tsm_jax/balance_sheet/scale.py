"""How large the effects are: a value of risk aversion, a range, or an effect to scale to."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.balance_sheet.cautions import BELTON_EFFECT, about_plan
from tsm_jax.balance_sheet.plan import Plan
from tsm_jax.balance_sheet.pricing import Paths
from tsm_jax.core.model import Model
from tsm_jax.data.maturities import in_years
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.numerics.status import is_concrete


@dataclasses.dataclass(frozen=True, eq=False)
class KnownEffect:
    """An effect that you take as known, to which ``policy`` scales risk aversion.

    Attributes:
        plan: The trades that had the effect.
        maturity: The maturity, in years, of the yield that moved.
        effect: Its change in month 0, in decimals a year, or the two ends of a range.
        description: What to call it beside the results.

    Examples:
        ```python
        import tsm_jax as tsm

        plan = tsm.Plan.purchases(0.1, [5, 10, 20], months=12)
        known = tsm.KnownEffect(plan, 10, -0.005, "50 bp for our first programme")
        print(tsm.policy(tsm.Habitat.paper(), plan / 2, scale_to=known).scale)
        ```
    """

    plan: Plan
    maturity: float
    effect: float | tuple[float, float]
    description: str = "an effect that you gave"

    def __post_init__(self) -> None:
        if not (isinstance(self.plan, Plan) and np.all(np.asarray(self.plan.maturity) > 0)):
            raise InputError("A known effect needs a plan of trades, without guidance.")
        if self.plan.announcements != (0,):
            raise InputError("The plan of a known effect must be announced in month 0.")
        object.__setattr__(self, "maturity", in_years([self.maturity])[0])
        ends = two_ends("effect", self.effect)
        if is_concrete(ends) and not (ends.prod() > 0 and np.abs(ends).max() < 0.1):
            raise InputError(
                f"effect must have one sign and be a decimal, so that a fall of 20 basis points is "
                f"-0.002. It is {self.effect!r}."
            )


class Scale(eqx.Module):
    """The ends of the range of risk aversion or, if ``is_effect``, of a known effect."""

    ends: Float[Array, " 2"]
    is_range: bool = False
    basis: str = "as given"
    is_effect: bool = False
    known: tuple[Paths, float] | None = None  # Its plan and maturity, unless it is the benchmark.

    @classmethod
    def of(cls, model: Model, risk_aversion: Any, scale_to: Any, *, needed: bool) -> Self:
        if risk_aversion is None and scale_to is None and not needed:
            return cls(jnp.full(2, np.nan))
        if (risk_aversion is None) == (scale_to is None):
            raise InputError(
                "Yields do not identify risk aversion, and the effect of trades is proportional to "
                "it. Give exactly one of risk_aversion (--risk-aversion 20, or 6.8:33.9) and "
                "scale_to (--scale-to belton, or williams)."
            )
        if scale_to is None:
            ends = jnp.sort(two_ends("risk_aversion", risk_aversion))
            if is_concrete(ends) and ends[0] <= 0:
                raise InputError(f"risk_aversion must be positive, not {risk_aversion}.")
            return cls(ends, jnp.size(jnp.asarray(risk_aversion)) == 2)
        with jax.ensure_compile_time_eval():  # So that it can be checked under jit.
            known = scale_to if isinstance(scale_to, KnownEffect) else published(str(scale_to))
        about_plan(model, known.plan, paths := Paths.of(known.plan, 0))
        ends, is_range = two_ends("effect", known.effect), jnp.size(jnp.asarray(known.effect)) == 2
        own = None if scale_to == "belton" else (paths, known.maturity)
        return cls(ends, is_range, f"scaled to {known.description}", True, own)

    def solved(self, at_once: Callable[[Paths, float], Array]) -> tuple[Array, Array]:
        """Return the risk aversions and the benchmark, from a plan's first effect if ``a`` is 1."""
        benchmark, aversions = at_once(Paths.of(ten_year_purchase(), 0), 10.0), self.ends
        if self.is_effect:
            aversions = jnp.sort(self.ends / (at_once(*self.known) if self.known else benchmark))
        return aversions, aversions.mean() * benchmark


def ten_year_purchase() -> Plan:
    return Plan(0, 10, 0.01)


def published(name: Any) -> KnownEffect:
    """Return a published effect on the US 10-year yield, with our reading of its purchases."""
    if name == "belton":
        words = "6 bp for 1% of GDP in ten-year equivalents (Belton and others 2018)"
        return KnownEffect(ten_year_purchase(), 10, BELTON_EFFECT, words)
    if name == "williams":
        # The programme of 2010 to 2011 had an average duration of five to six years.
        plan = Plan.purchases(600 / 15_049, range(2, 10), months=8, start=1)
        words = "15 to 25 bp for $600 billion, or 4% of GDP (Williams 2014)"
        return KnownEffect(plan, 10, (-0.0015, -0.0025), words)
    raise unknown_name("published effect", name, ["belton", "williams"])


def two_ends(name: str, given: Any) -> Float[Array, " 2"]:
    """Return the ends of a range, which are equal if one number was given."""
    try:
        if is_concrete(given) and np.asarray(given).dtype.kind not in "fiu":
            raise TypeError
        ends = jnp.broadcast_to(jnp.asarray(given, float), (2,))
    except (TypeError, ValueError):
        ends = jnp.full(2, np.nan)
    if is_concrete(ends) and not np.isfinite(ends).all():
        raise InputError(f"{name} must be a number or a pair of them, not {given!r:.60}.")
    return ends
