"""Maximum likelihood and the posterior mode, from several starts at once."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.model import Model, measured
from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.inference import anchoring, bounds, cautions
from tsm_jax.inference.objective import Kind, Objective, name_of_entry
from tsm_jax.inference.optimiser import Maxima, Outcome, maximise
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.result import Fit
from tsm_jax.inference.specification import Anchors, PresetName, specify
from tsm_jax.inference.storage import FIT, describe_additions
from tsm_jax.inference.surveys import Surveys
from tsm_jax.priors import Prior
from tsm_jax.runtime.execution import Claim, Execution, Place, produce
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.program_cache import CachedProgram
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.runtime.store import fingerprint

_TOLERANCE = 1e-4
_MAX_STEPS = 1000
_SCATTER = 0.6  # Of further starts around the first ones, in free coordinates.
_HIGHER = 1e-3
_TRY_PRESET = ' For real yields, try preset="recommended" (--preset recommended).'

# It is shown the starting values, as a fit without estimates, so that it can compile for them.
before_search = contextvars.ContextVar[Callable[[Fit], None] | None]("before_search", default=None)


def fit(
    model: Model,
    data: Panel | None,
    *,
    fixed: Iterable[str] | str = (),
    free: Iterable[str] | str = (),
    objective: Kind | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: PresetName = "paper",
    anchors: Anchors = (),
    surveys: Surveys = (),
    moments: Any = None,
    errors: ErrorKind | None = None,
    starts: int | None = None,
    tolerance: float = _TOLERANCE,
    max_steps: int = _MAX_STEPS,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate a model's parameters from a panel of yields.

    Several quasi-Newton searches run from different starting points, and the highest one that
    converges gives the estimate. Anything that needs care, such as an estimate at a bound, is
    issued as an ``EstimationWarning`` and kept in the result's ``warnings``.

    Args:
        model: The model, whose parameters give the first starting point and the fixed values.
        data: The observed rates, in decimals a year. It may be None only if ``moments`` gives the
            value of every target.
        fixed: The names of parameters to hold, besides those that the model fixes by default. A
            label such as ``"sigma[2]"`` or ``"C[1,0]"`` holds one entry of an array.
        free: The parameters or entries to estimate, although the model fixes them by default.
        objective: ``"likelihood"`` for maximum likelihood, ``"posterior"`` for the mode under the
            priors, or ``"moments"`` for the method of moments. The default is the model's own,
            unless priors, anchors or moments imply another. A model with an estimator of its own
            has only ``"regression"``, which needs no search.
        priors: Replacements for the model's default priors, by parameter name.
        preset: ``"paper"`` keeps the model's defaults. ``"recommended"`` is its best set-up for
            real yields: the posterior mode, with ``recommended_errors`` and ``recommended_preset``.
            ``"anchored"`` applies the anchors and frees the parameters of its ``anchored_preset``.
        anchors: Priors on what the model implies, such as a mean yield, as a list of ``Anchor`` or
            a TOML file. They add to the preset's, and replace any on the same moment.
        surveys: Survey forecasts of yields that the model should also explain. The measurement
            error of each is estimated. A survey of dispersion becomes an anchor on its mean.
        moments: The moments to match, as ``Targets``, its first argument, or a TOML file.
        errors: ``"independent"``, ``"persistent"`` or ``"by-maturity"``, for the errors of yields
            and surveys. See ``Model.with_errors``. The default is the model's own, or the preset's.
        starts: The number of searches. The default is the model's ``default_starts``.
        tolerance: A search has converged when the length of its gradient, measured in standard
            errors, falls below this.
        max_steps: The limit on evaluations of the objective in one search, give or take a few.
        seed: The seed of the random starting points, which are used after the model itself and its
            guesses from the data.
        out: A folder to save the fit in. It is checked before the searches begin.
        overwrite: Whether to replace a different fit in ``out``.
        device: ``"cpu"`` or ``"gpu"``. The default is the CPU, which is quicker at this.
        progress: Whether to show a progress bar on stderr.

    Returns:
        The estimated model with its data, standard errors and warnings. A fit that did not converge
        is returned too, with ``converged`` false.

    Raises:
        InputError: If the arguments conflict, or the data cannot be used with this model.
        SolveError: If the objective is not finite at any starting point.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.Habitat.paper()
        data = model.simulate(jax.random.key(0), 143)
        fit = tsm.fit(model, data)
        print(fit.summary())
        print(fit.premia(["10y"]).tail())
        ```
    """
    chosen = specify(
        model,
        data,
        fixed=fixed,
        free=free,
        objective=objective,
        priors=priors,
        preset=preset,
        anchors=anchors,
        surveys=surveys,
        moments=moments,
        errors=errors,
    )
    starts = model.default_starts if starts is None else starts
    notes = () if data is None else tuple(cautions.about_sample(model, data))
    job = Estimation(*chosen, starts, tolerance, max_steps, seed, notes)
    execution = Execution(out, overwrite, device, progress)
    return produce(job.run, execution, Claim(FIT, job.request), Fit.load)


@dataclasses.dataclass(frozen=True)
class Estimation:
    """A checked request for a fit. ``notes`` are the warnings about the data as they were given."""

    objective: Objective
    data: Panel
    preset: PresetName = "paper"
    guesses: tuple[Model, ...] = ()
    starts: int = 1
    tolerance: float = _TOLERANCE
    max_steps: int = _MAX_STEPS
    seed: int = 0
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_count("starts", self.starts, 1, 10_000)
        require_count("seed", self.seed, 0, 2**32 - 1)
        require_count("max_steps", self.max_steps, 1, 1_000_000)
        if not isinstance(self.tolerance, float) or not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance}.")
        yields, labels = np.asarray(self.data.yields), self.objective.labels
        seen = yields[~np.isnan(yields)]
        if seen.size <= len(labels) and not self.objective.targets:
            raise InputError(
                f"{seen.size} yields are too few to estimate {len(labels)} parameters."
            )
        if seen.size and (np.isinf(seen).any() or np.median(np.abs(seen)) > 0.5):
            raise InputError("Yields must be finite decimals, most of them below 50%: 2% is 0.02.")
        outside = ~np.isfinite(_to_free(self.objective, self.objective.model))
        if outside.any():
            label = labels[outside.argmax()]
            constraint = self.objective.model.declarations()[name_of_entry(label)].constraint
            raise InputError(
                f"{label} starts on its bound, or past it. Fix it, or start it strictly inside its "
                f"range: {constraint}."
            )

    @property
    def request(self) -> str:
        """A digest of everything that decides the result."""
        objective, data, model = self.objective, self.data, self.objective.model
        moments = objective.targets.resolved(model) if objective.targets else ()
        return fingerprint(
            (type(model).__name__, model.params, model.options),
            (objective.free, objective.kind, objective.priors),
            (data.yields, data.maturities, data.frequency, str(data.dates[0])),
            # Seed 0 is left out, so that fits saved before there was a seed keep their digests.
            (self.starts, self.tolerance, self.max_steps, *([self.seed] if self.seed else [])),
            *objective.held,
            *sorted(data.series.items()),
            *([] if data.kind == "zero" else [data.kind]),
            *describe_additions(model, objective.anchors, self.preset, objective.targets).items(),
            *anchoring.source_code([*(a.of for a in objective.anchors), *moments]),
        )

    def run(self, execution: Execution) -> Fit:
        if prepare := before_search.get():
            prepare(self._unestimated(self.objective))
        search = functools.partial(self._search, execution)
        objective, maxima, assessed = self.objective.estimator.estimate(
            self.objective, self.data, search
        )
        best, matched = maxima.best(), assessed.matching
        model = objective.to_model(jax.device_put(best.evaluation.estimates[0]))
        doubts = [*assessed.warnings, *([] if matched else model.data_warnings(self.data))]
        if doubts and self._could_improve:
            doubts[-1] += _TRY_PRESET
        result = dataclasses.replace(
            self._unestimated(objective),
            model=model,
            converged=bool(best.outcome[0] == Outcome.CONVERGED),
            log_likelihood=np.nan if matched else float(best.evaluation.log_likelihood[0]),
            log_prior=float(best.evaluation.log_prior[0]),
            gradient_norm=float(best.distance[0]),
            covariance=pd.DataFrame(assessed.hessian, objective.labels, objective.labels),
            robust_covariance=pd.DataFrame(assessed.sandwich, objective.labels, objective.labels),
            hac_covariance=pd.DataFrame(assessed.hac, objective.labels, objective.labels),
            searches=_table(objective, maxima),
            warnings=(
                *self.notes,
                *_unit_warnings(objective),
                *_search_warnings(maxima),
                *doubts,
                *cautions.about_errors(model, self.data),
                *cautions.too_short(self.data),
            ),
            at_bound=assessed.at_bound,
            identified=assessed.identified,
            matching=matched,
        )
        overruled = anchoring.overruled(result.anchor_summary()) if objective.anchors else []
        paths = [] if matched else cautions.about_paths(result)
        return dataclasses.replace(result, warnings=(*result.warnings, *overruled, *paths))

    def _unestimated(self, objective: Objective) -> Fit:
        unknown = pd.DataFrame(np.nan, objective.labels, objective.labels)
        return Fit(
            model=objective.model,
            data=self.data,
            free=objective.free,
            objective=objective.kind,
            priors=dict(objective.priors),
            converged=False,
            log_likelihood=np.nan,
            log_prior=np.nan,
            gradient_norm=np.nan,
            covariance=unknown,
            robust_covariance=unknown,
            searches=pd.DataFrame(),
            warnings=(),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            _request=self.request,
            targets=objective.targets,
            preset=self.preset,
            anchors=objective.anchors,
            constants=jax.tree.map(np.asarray, objective.constants),
        )

    @property
    def _could_improve(self) -> bool:
        """Whether the recommended preset would change this fit."""
        model = self.objective.model
        if self.preset == "recommended" or not self.objective.estimator.has_likelihood:
            return False
        anchors = model.suggests_anchors and not self.objective.anchors
        return anchors or cautions.should_persist(model)

    def _search(self, execution: Execution, objective: Objective, earlier: Maxima | None) -> Maxima:
        problems, starts = Problems(objective, self.data), self._starting_values()
        if earlier is None:
            execution.note(
                f"Fitting from {self.starts} starts. A first run on data of this shape also "
                "compiles."
            )
            problems.compile(starts)
        else:
            ended = np.isfinite(earlier.value)[:, None]
            starts = np.where(ended, earlier.evaluation.estimates, starts)
        with progress_bar("Searching", self.starts, shown=execution.shown) as report:
            maxima = maximise(
                problems,
                *problems.start_at(*problems.enter(starts)),
                tolerance=self.tolerance,
                max_steps=self.max_steps,
                on_progress=report,
            )
        if not np.isfinite(maxima.value).any():
            if objective.estimator.has_likelihood:
                objective.model.log_likelihood(self.data)  # Raises the model's own reason, if any.
            message = (
                f"The {objective.kind} or its gradient is not finite at any start. Check the "
                "starting values against the data and the priors."
            )
            raise SolveError(" ".join([message, *self.notes]))
        return maxima

    def _starting_values(self) -> np.ndarray:
        """Return the model's values, its guesses from the data, and random draws around those."""
        objective = self.objective
        empty = np.isnan(self.data.yields).all()
        guesses = [
            objective.model,
            *([] if empty else objective.model.starting_points(self.data)),
            *self.guesses,
        ]
        attached = measurement_of(objective.model)
        guesses = [  # A model's own guesses may know nothing of what is attached to it.
            guess if measurement_of(guess).values() else measured(guess, attached)
            for guess in guesses[: self.starts]
        ]
        centres = np.array([_to_free(objective, guess) for guess in guesses])
        random = np.random.RandomState(self.seed)
        scatter = random.normal(0, _SCATTER, (self.starts, centres.shape[1]))
        scatter[: len(guesses)] = 0
        free = centres[np.arange(self.starts) % len(guesses)] + scatter
        return bounds.from_free(objective, free)


_to_free = CachedProgram(Objective.to_free, brief=True)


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


def _search_warnings(maxima: Maxima) -> list[str]:
    best = take_rows(maxima.best(), 0)
    if best.outcome != Outcome.CONVERGED:
        return [
            f"The fit did not converge: the best search {Outcome(best.outcome).message}, with a "
            f"gradient of {best.distance:.2g} standard errors. Try more starts or steps, other "
            "starting values, or fewer free parameters."
        ]
    highest = maxima.value.argmax()
    if (gap := maxima.value[highest] - best.value) > _HIGHER:
        return [
            f"This is only a local maximum: start {highest} went {gap:.3f} higher, but "
            f"{Outcome(maxima.outcome[highest]).message}."
        ]
    return []
