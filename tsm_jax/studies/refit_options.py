"""What a user asks of a study's refits, and what a statistic of each one is given."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxtyping import Array, Float

from tsm_jax.core.model import MAX_PERIODS, Model, require_model
from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.objective import Kind
from tsm_jax.inference.specification import Anchors, PresetName
from tsm_jax.priors import Prior

_OF_A_FIT = ("fixed", "free", "objective", "priors", "preset", "anchors", "moments", "errors")


@dataclasses.dataclass(frozen=True)
class Refitted:
    """One replication of a study, as the ``statistic`` of a ``Refit`` receives it.

    Attributes:
        model: The estimated model.
        std_error: The standard errors of its free parameters, by name, in their own units.
        truth: The model that the sample was simulated from.
        sample: The data that the model was estimated on.
        future: The yields that were held out, of shape (holdout, maturities), in decimals a year.
    """

    model: Model
    std_error: dict[str, Array]
    truth: Model
    sample: Panel
    future: Float[Array, "holdout m"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refit:
    """Options for a Monte Carlo study that estimates a model on each simulated sample.

    Pass it to ``monte_carlo`` in place of ``"refit"``. Each sample gets one search, which starts at
    the true parameters. The study's columns are the estimates, then ``std_error[name]`` and
    ``covered[name]`` for each, and ``MonteCarlo.accuracy`` summarises them.

    Args:
        fixed: The parameters to hold at their true values, as for ``fit``.
        free: The parameters to estimate, although the model fixes them by default.
        objective: The objective, as for ``fit``.
        priors: Replacements for the model's default priors.
        preset: The preset, as for ``fit``.
        anchors: Priors on what the model implies, as for ``fit``.
        moments: The moments to match, as for ``fit``. They add the columns ``j_statistic``, and
            ``j_rejects`` for a test of size ``1 − level``.
        level: The confidence level of the intervals ``estimate ± z · std_error``, whose coverage is
            measured.
        errors: The kind of pricing errors to estimate, as for ``fit``. The samples always have the
            model's own, so independent ones have a true persistence of zero.
        model: The model to estimate, if not the one that is simulated. If it is of the same class
            or a subclass, its parameters are compared with the true ones of the same names.
            Otherwise they have no true values, and the searches start at a fit to the first sample.
            Any settings that the model takes from data also come from that sample.
        statistic: A JAX function from a ``Refitted`` to a number, an array or a dict of them. Its
            values become further columns.
        holdout: The number of dates at the end of each sample that the estimate does not see.
        warp_speed: Whether to simulate one sample from each refit, and estimate the model on that
            too (Giacomini, Politis and White 2013). It adds ``bootstrap[name]`` for each parameter,
            which is the second estimate less the first, and for each value of the statistic, with
            the first refit as the truth. ``MonteCarlo.coverage`` and ``rejections`` read them.
    """

    fixed: Iterable[str] | str = ()
    free: Iterable[str] | str = ()
    objective: Kind | None = None
    priors: Mapping[str, Prior] | None = None
    preset: PresetName = "paper"
    anchors: Anchors = ()
    moments: Any = None
    level: float = 0.95
    errors: ErrorKind | None = None
    model: Model | None = None
    statistic: Callable[[Refitted], Any] | None = None
    holdout: int = 0
    warp_speed: bool = False

    def __post_init__(self) -> None:
        tail_probabilities(self.level)
        require_count("holdout", self.holdout, 0, MAX_PERIODS)
        if self.model is not None:
            require_model(self.model)
        if not (self.statistic is None or callable(self.statistic)):
            raise InputError(f"statistic must be a function of a refit, not {self.statistic!r}.")
        for name in ("fixed", "free", "anchors"):  # Each point of a grid reads them again.
            names = getattr(self, name)
            if isinstance(names, Iterable) and not isinstance(names, str | Mapping):
                object.__setattr__(self, name, tuple(names))

    @property
    def fit_options(self) -> dict[str, Any]:
        """The options that ``fit`` takes too."""
        return {name: getattr(self, name) for name in _OF_A_FIT}
