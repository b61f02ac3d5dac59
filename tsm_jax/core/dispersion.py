"""The moment ``dispersion(3m_in_1y)``: how much a model's investors differ in a forecast."""

import dataclasses
from typing import Any, Self

from jaxtyping import Array, Float

from tsm_jax.data.maturities import to_label
from tsm_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Dispersion:
    """A function from an equilibrium to that standard deviation. Its window is in months."""

    maturity: float
    horizon: int
    span: int

    @classmethod
    def of(cls, maturity: float, horizon: float, span: float) -> Self:
        """Return the function for a window that is given in years."""
        months = 12 * horizon, 12 * span
        if any(abs(each - round(each)) > 1e-6 for each in months) or not any(months):
            raise InputError(
                "A dispersion's horizon and span must be whole months, and not both zero. They are "
                f"{months[0]:g} and {months[1]:g} months."
            )
        return cls(maturity, *map(round, months))

    @property
    def name(self) -> str:
        first, last = self.horizon, self.horizon + self.span
        window = f"from_{first}m_to_{last}m" if self.span else f"in_{to_label(first / 12)}"
        return f"dispersion({to_label(self.maturity)}_{window})"

    def __call__(self, equilibrium: Any) -> Float[Array, ""]:
        if not hasattr(equilibrium, "forecast_dispersion"):
            raise InputError(f"{self.name} needs a model whose investors disagree.")
        return equilibrium.forecast_dispersion(self.horizon, self.maturity, self.span)


def is_dispersion(moment: Any) -> bool:
    return isinstance(getattr(moment, "of_model", None), Dispersion)
