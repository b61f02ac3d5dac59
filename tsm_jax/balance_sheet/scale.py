"""How large the effects are: a value of risk aversion, a range, or an effect to scale to."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.balance_sheet.plan import Plan
from tsm_jax.data.maturities import in_years
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.numerics.status import is_concrete

BELTON_EFFECT = -0.0006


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
