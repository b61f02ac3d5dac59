"""Anchors, which are priors on what a solved model implies, and presets that bundle them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core.moments import AnyMoment, Moment, YieldMoment, moment_named
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.priors import Prior


@dataclasses.dataclass(frozen=True)
class Anchor:
    """A prior on one number that the solved model implies, such as its mean 10-year yield.

    The likelihood of a persistent model says little about such numbers, and an anchor keeps them
    plausible. Andrle and Benes call this a system prior. Pass a list of anchors to ``fit``, which
    then finds the posterior mode.

    Attributes:
        of: The number to anchor. Give a moment's name, such as ``"mean(10y-1y)"``, a ``Moment``, or
            a JAX function from the equilibrium to a number.
        centre: The mean of a normal density, in the moment's units, so decimals a year for a yield.
            The default is the sample's own moment. The data are then used twice, in the anchor and
            in the likelihood.
        std: The standard deviation of that density. The default is the standard error of the
            sample's moment, from a circular bootstrap with three-year blocks.
        prior: Any other density from ``tsm_jax.priors``, in place of ``centre`` and ``std``.
        limit: The number of standard deviations beyond which the normal density falls steeply. At
            ``z`` standard deviations its log falls by a further ``25 (|z| − limit)²``. Without a
            limit, the likelihood of a long sample can pull the model ten standard deviations away.

    Examples:
        ```python
        import tsm_jax as tsm

        anchors = [
            tsm.Anchor("mean(10y-2y)"),  # centred on the sample
            tsm.Anchor("mean(2y)", centre=0.02, std=0.005),
        ]
        print([anchor.uses_sample for anchor in anchors], anchors[1].centre)
        ```
    """

    of: str | Moment | YieldMoment | Callable[[Any], Any]
    centre: float | None = None
    std: float | None = None
    prior: Prior | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str | Moment | YieldMoment) or callable(self.of)):
            raise InputError(f"An anchor is of a moment's name or a function, not {self.of!r}.")
        for field, lowest in (("centre", -math.inf), ("std", 0), ("limit", 0)):
            if (value := getattr(self, field)) is None:
                continue
            number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu"
            if not (number and lowest < value < math.inf):
                kind = "a number" if field == "centre" else "a positive number"
                raise InputError(f"The {field} of the anchor {self.name} must be {kind}.")
            object.__setattr__(self, field, float(value))
        given = (self.centre, self.std, self.limit) != (None, None, None)
        if self.prior is not None and (given or not isinstance(self.prior, Prior)):
            raise InputError(
                f"Give the anchor {self.name} a prior from tsm_jax.priors, or else centre and std."
            )

    @property
    def name(self) -> str:
        """The name of the anchored moment or function, as tables and warnings show it."""
        of = self.of
        return of if isinstance(of, str) else getattr(of, "name", getattr(of, "__name__", "anchor"))

    @property
    def uses_sample(self) -> bool:
        """Whether the sample supplies the anchor's centre or its standard deviation."""
        return self.prior is None and None in (self.centre, self.std)

    def moment(self, own: Sequence[Moment] = ()) -> AnyMoment:
        """Return the moment that is anchored. ``own`` is the model's ``named_moments``."""
        if isinstance(self.of, Moment | YieldMoment):
            return self.of
        return (
            moment_named(self.of, own) if isinstance(self.of, str) else Moment(self.name, self.of)
        )


class Preset(NamedTuple):
    """A model's set-up for real data, which ``preset="recommended"`` or ``"anchored"`` applies.

    The caller's own ``anchors``, ``fixed`` and ``free`` take precedence over it.

    Attributes:
        anchors: The anchors to apply.
        free: The names of parameters to estimate, although the model fixes them by default.
        starts: Models from which to start searches, besides the model's ``starting_points``.
    """

    anchors: Sequence[Anchor]
    free: tuple[str, ...] = ()
    starts: Sequence[Any] = ()


def short_and_long(data: Panel) -> tuple[str, str]:
    """Return the labels of the shortest yield with the fewest gaps, and of the longest yield.

    A yield that is missing for over half of the short one's dates is not taken as the longest.
    """
    counts = dict(zip(data.maturities, (~np.isnan(data.yields)).sum(0), strict=True))
    most = max(counts.values())
    short = min(maturity for maturity, count in counts.items() if count == most)
    return to_label(short), to_label(max(n for n, count in counts.items() if 2 * count >= most))


def curve_anchors(data: Panel, *kinds: str) -> list[Anchor]:
    """Return anchors on the short yield's mean and the mean spread, centred on the sample.

    Each of ``kinds``, such as ``"log_std"``, adds one for each of the two yields.
    """
    short, long = short_and_long(data)
    names = [f"mean({short})", *([f"mean({long}-{short})"] if long != short else [])]
    names += [f"{kind}({label})" for kind in kinds for label in (short, long)]
    return [Anchor(name) for name in dict.fromkeys(names)]
