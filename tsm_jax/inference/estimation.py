"""Maximum likelihood and the posterior mode, from several starts at once."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from tsm_jax.core.model import Model, observed_data
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.inference.objective import Kind, Objective, choose_objective
from tsm_jax.inference.optimiser import Maxima, Outcome, Problems, maximise, whitening_basis
from tsm_jax.inference.result import Fit
from tsm_jax.inference.storage import FIT
from tsm_jax.inference.uncertainty import covariances, identification_warnings
from tsm_jax.priors import Prior
from tsm_jax.runtime.execution import Claim, Execution, Place, produce
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.runtime.store import fingerprint

_TOLERANCE = 1e-4
_MAX_STEPS = 1000
_SCATTER = 0.6  # Of further starts around the first ones, in free coordinates.
_HIGHER = 1e-3


def fit(
    model: Model,
    data: Panel,
    *,
    fixed: Iterable[str] | str = (),
    free: Iterable[str] | str = (),
    objective: Kind | None = None,
    priors: Mapping[str, Prior] | None = None,
    starts: int | None = None,
    tolerance: float = _TOLERANCE,
    max_steps: int = _MAX_STEPS,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Return the estimated model. Anything that needs care is raised as an ``EstimationWarning``.

    Args:
        model: the first start, and the values of the fixed parameters.
        fixed: parameters to hold, besides those that the model fixes by default.
        free: parameters to estimate, although the model fixes them by default.
        objective: ``"likelihood"``, or ``"posterior"`` for the mode under the priors. The default
            is the model's, or ``"posterior"`` if ``priors`` are given.
        priors: replacements for the model's default priors.
        starts: the number of searches. The default is the model's.
        tolerance: the length of the gradient at convergence, in standard errors.
        max_steps: the most evaluations in one search, give or take a few.
        seed: decides the random starts, which follow the model and its guesses from the data.
        out: a folder to save the fit in. It is checked before the searches begin.
        overwrite: whether to replace a different fit in ``out``.
        device: ``"cpu"`` or ``"gpu"``; a GPU by default, if there is one.
        progress: whether to show a bar on stderr.
    """
    chosen = choose_objective(model, fixed, free, objective, priors)
    starts = model.default_starts if starts is None else starts
    job = Estimation(chosen, model.observations(data), starts, tolerance, max_steps, seed)
    execution = Execution(out, overwrite, device, progress)
    return produce(job.run, execution, Claim(FIT, job.request), Fit.load)


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A checked request for a fit."""

    objective: Objective
    data: Panel
    starts: int = 1
    tolerance: float = _TOLERANCE
    max_steps: int = _MAX_STEPS
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("starts", self.starts, 1, 10_000)
        require_count("seed", self.seed, 0, 2**32 - 1)
        require_count("max_steps", self.max_steps, 1, 1_000_000)
        if not isinstance(self.tolerance, float) or not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance}.")
        yields, labels = np.asarray(self.data.yields), self.objective.labels
        seen = yields[~np.isnan(yields)]
        if seen.size <= len(labels):
            raise InputError(
                f"{seen.size} yields are too few to estimate {len(labels)} parameters."
            )
        if np.isinf(seen).any() or np.median(np.abs(seen)) > 0.5:
            raise InputError("Yields must be finite decimals, most of them below 50%: 2% is 0.02.")
        outside = ~np.isfinite(_to_free(self.objective, self.objective.model))
        if outside.any():
            label = labels[outside.argmax()]
            constraint = self.objective.model.declarations()[label.partition("[")[0]].constraint
            raise InputError(
                f"{label} starts on its bound, or past it. Fix it, or start it strictly inside its "
                f"range: {constraint}."
            )

    @property
    def request(self) -> str:
        """A digest of everything that decides the result."""
        objective, data, model = self.objective, self.data, self.objective.model
        return fingerprint(
            (type(model).__name__, model.params, model.options),
            (objective.free, objective.kind, objective.priors),
            (data.yields, data.maturities, data.frequency, str(data.dates[0])),
            # Seed 0 is left out, so that fits saved before there was a seed keep their digests.
            (self.starts, self.tolerance, self.max_steps, *([self.seed] if self.seed else [])),
            *sorted(data.series.items()),
        )

    def run(self, execution: Execution) -> Fit:
        execution.note(
            f"Fitting from {self.starts} starts. A first run on data of this shape also compiles."
        )
        objective, problems = self.objective, Problems(self.objective, self.data)
        with progress_bar("Searching", self.starts, shown=execution.shown) as report:
            starts = self._starting_values()
            problems.compile(starts)
            around = problems.enter(starts)
            maxima = maximise(
                problems,
                *around,
                whitening_basis(problems.rough_curvature(*around)),
                tolerance=self.tolerance,
                max_steps=self.max_steps,
                on_progress=report,
            )
        if not np.isfinite(maxima.value).any():
            objective.model.log_likelihood(self.data)  # Raises the model's own reason, if any.
            raise SolveError(
                f"The {objective.kind} or its gradient is not finite at any start. Check the "
                "starting values against the data and the priors."
            )
        converged = maxima.outcome == Outcome.CONVERGED
        ranking = np.lexsort((-maxima.value, ~converged))
        best = take_rows(maxima, ranking[:1])
        covariance = covariances(problems, best)
        model = objective.to_model(jnp.asarray(best.evaluation.estimates[0]))
        return Fit(
            model=model,
            data=self.data,
            free=objective.free,
            objective=objective.kind,
            priors=dict(objective.priors),
            converged=bool(converged.any()),
            log_likelihood=float(best.evaluation.log_likelihood[0]),
            log_prior=float(best.evaluation.log_prior[0]),
            gradient_norm=float(best.distance[0]),
            covariance=pd.DataFrame(covariance.hessian, objective.labels, objective.labels),
            robust_covariance=pd.DataFrame(covariance.sandwich, objective.labels, objective.labels),
            searches=_table(objective, maxima),
            warnings=(
                *_unit_warnings(objective),
                *_search_warnings(maxima, ranking[0]),
                *identification_warnings(objective, best, covariance),
                *model.data_warnings(self.data),
            ),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            _request=self.request,
        )

    def _starting_values(self) -> np.ndarray:
        """The model, its guesses from the data, then draws around each in turn."""
        objective = self.objective
        guesses = [objective.model, *objective.model.starting_points(self.data)][: self.starts]
        centres = np.array([_to_free(objective, guess) for guess in guesses])
        random = np.random.RandomState(self.seed)
        scatter = random.normal(0, _SCATTER, (self.starts, centres.shape[1]))
        scatter[: len(guesses)] = 0
        free = centres[np.arange(self.starts) % len(guesses)] + scatter
        return np.asarray(_from_free(objective, free))


_to_free = jax.jit(Objective.to_free)
_from_free = jax.jit(jax.vmap(Objective.from_free, (None, 0)))


def _table(objective: Objective, maxima: Maxima) -> pd.DataFrame:
    summary = {
        "outcome": [Outcome(code).message for code in maxima.outcome],
        "evaluations": maxima.evaluations,
        "objective": maxima.evaluation.log_likelihood + maxima.evaluation.log_prior,
    }
    estimates = pd.DataFrame(maxima.evaluation.estimates, columns=objective.labels)
    return pd.concat([pd.DataFrame(summary), estimates], axis=1).rename_axis("start")


def _unit_warnings(objective: Objective) -> list[str]:
    declared, params = objective.model.declarations(), objective.model.params
    return [
        f"{name} is fixed at {value.tolist()}, which is 100% or more. Rates are decimals."
        for name, value in params.items()
        if name not in objective.free and declared[name].unit and np.abs(value).max() >= 1
    ]


def _search_warnings(maxima: Maxima, best: int) -> list[str]:
    if maxima.outcome[best] != Outcome.CONVERGED:
        return [
            f"The fit did not converge: the best search {Outcome(maxima.outcome[best]).message}, "
            f"with a gradient of {maxima.distance[best]:.2g} standard errors. Try more starts or "
            "steps, other starting values, or fewer free parameters."
        ]
    highest = maxima.value.argmax()
    if (gap := maxima.value[highest] - maxima.value[best]) > _HIGHER:
        return [
            f"This is only a local maximum: start {highest} went {gap:.3f} higher, but "
            f"{Outcome(maxima.outcome[highest]).message}."
        ]
    return []
