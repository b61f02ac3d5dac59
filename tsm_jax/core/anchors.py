"""Anchors: densities on what a solved model implies. And the set-up that a model recommends."""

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
    """A prior on one number that the solved model implies (Andrle and Benes's system priors).

    Args:
        of: a moment's name, such as ``"mean(10y-1y)"``; a ``Moment``; or a JAX function from the
            equilibrium to a number.
        centre: the mean of a normal density, in the moment's units. By default it is the moment of
            the sample, which then serves twice: in the anchor and in the likelihood.
        std: that density's standard deviation. By default it is the sample moment's standard
            error, from a circular bootstrap with three-year blocks.
        prior: any other density from ``tsm_jax.priors``, in place of ``centre`` and ``std``.
        limit: the standard deviations ``z`` beyond which the normal density falls steeply, by a
            further ``25 (|z| − limit)²`` in logs. A long sample's likelihood can outweigh a normal
            density ten standard deviations out, and this stops it.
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
        of = self.of
        return of if isinstance(of, str) else getattr(of, "name", getattr(of, "__name__", "anchor"))

    @property
    def uses_sample(self) -> bool:
        """Whether the sample sets its centre or its standard deviation."""
        return self.prior is None and None in (self.centre, self.std)

    def moment(self, own: Sequence[Moment] = ()) -> AnyMoment:
        """Return what it is a density on, given the model's ``named_moments``."""
        if isinstance(self.of, Moment | YieldMoment):
            return self.of
        return (
            moment_named(self.of, own) if isinstance(self.of, str) else Moment(self.name, self.of)
        )


class Preset(NamedTuple):
    """A recommended set-up for a posterior mode. The caller's own choices override it.

    Attributes:
        anchors: on what the model implies.
        free: parameters to estimate, although the model fixes them by default.
        starts: models to search from, besides ``starting_points``.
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
