"""Ways to estimate a model, as objects. Fits, studies and reports ask them, and never their names.

``direct`` has the estimator by regressions, and ``matching`` the method of moments.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from tsm_jax.core import released
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.data.panel import Panel
from tsm_jax.inference import anchoring, uncertainty
from tsm_jax.inference.objective import ESTIMATORS, Kind, Objective, Scalar
from tsm_jax.inference.optimiser import Maxima, maximise_nearby
from tsm_jax.inference.problems import Points, Problems, Start
from tsm_jax.inference.uncertainty import Assessment

# A search from all of a fit's starts, or from the ends of an earlier one.
Search = Callable[[Objective, Maxima | None], Maxima]
Estimate = tuple[Objective, Maxima, Assessment]
AnyEstimator = TypeVar("AnyEstimator", bound="Estimator")


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """What is maximised, how the maximum is found, and how uncertain it is.

    Attributes:
        uses_priors: Whether the priors are added to the criterion.
        name: Its name in ``fit(objective=…)`` and in saved results.
        title: Its name in tables and reports.
        searches: Whether there is a criterion to search, profile or sample.
        has_likelihood: Whether that criterion is the model's log-likelihood.
        tests: The names of the figures that ``std_errors`` adds for each sample.
    """

    uses_priors: bool = False

    name: ClassVar[Kind]
    title: ClassVar[str]
    searches: ClassVar[bool] = True
    has_likelihood: ClassVar[bool] = False
    tests: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def criterion(
        self, objective: Objective, model: Model, equilibrium: Equilibrium, data: Panel
    ) -> Scalar:
        """Return what is maximised, without priors. It is not finite at an invalid point."""

    @abc.abstractmethod
    def estimate(self, objective: Objective, data: Panel, search: Search) -> Estimate:
        """Return the last objective, the ends of its searches, and the best one's uncertainty."""

    @abc.abstractmethod
    def std_errors(self, problems: Problems, maxima: Maxima, level: float) -> Points:
        """Return each row's standard errors, and then its ``tests`` of size ``1 − level``."""

    def refit(
        self,
        problems: Problems,
        start: Callable[[], Start],
        search: Callable[..., Maxima] = maximise_nearby,
        **settings: Any,
    ) -> Maxima:
        """Return the estimate on each row's sample. ``settings`` are those of ``search``."""
        return search(problems, *start(), **settings)

    def code(self, model: Model, data: Panel) -> Any:
        """Return what it computes from a model's own code, so that a study can tell an edit."""
        return type(model).log_likelihood(model, data)

    def constants_for(self, objective: Objective, data: Panel) -> dict[str, Any]:
        """Return the objective's ``constants``, measured on this sample."""
        if not objective.anchors:
            return {}
        return {"anchor_scales": anchoring.scales_from(objective.anchors, objective.model, data)}

    def reweighted(
        self, objective: Objective, model: Model, data: Panel, weights: str | None = None
    ) -> Objective:
        """Return the objective with any weights that it takes from a first estimate."""
        return objective


def registered(kind: type[AnyEstimator]) -> type[AnyEstimator]:
    """Return the class, and let fits and saved results ask for it by its name."""
    ESTIMATORS[kind.name] = kind()
    return kind


@registered
@dataclasses.dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    name: ClassVar[Kind] = "likelihood"
    title = "Maximum likelihood"
    has_likelihood = True

    def criterion(
        self, objective: Objective, model: Model, equilibrium: Equilibrium, data: Panel
    ) -> Scalar:
        return released.log_likelihood(model, equilibrium, data, objective.gaps)

    def estimate(self, objective: Objective, data: Panel, search: Search) -> Estimate:
        maxima = search(objective, None)
        return objective, maxima, uncertainty.assess(Problems(objective, data), maxima.best())

    def std_errors(self, problems: Problems, maxima: Maxima, level: float) -> Points:
        return uncertainty.std_errors(problems, maxima)


@registered
@dataclasses.dataclass(frozen=True)
class PosteriorMode(MaximumLikelihood):
    uses_priors: bool = True

    name = "posterior"
    title = "Posterior mode"
