"""Run each built-in model on the CPU and on the GPUs, and compare the answers."""

import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

import tsm_jax
from tsm_jax.core.model import Model
from tsm_jax.errors import InputError, SolveError, unknown_name
from tsm_jax.inference.estimation import fit
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import MODELS
from tsm_jax.runtime.devices import find_devices
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.studies.resampling import bootstrap

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "equinox", "optax")
_PERIODS, _REPLICATIONS = 160, 16
# Many shorter samples of this model never leave the lower bound. They leave some parameters
# unidentified, so that one device disagrees with itself if their last digits change.
_LONGER = {MODELS["shadow-rate"]: 576}
# The largest difference from the CPU: relative for the first two, then in standard deviations.
_ALLOWED = {"likelihood": 1e-8, "gradient": 1e-5, "bootstrap": 0.05, "study": 1e-6, "sampler": 0.05}

Place: TypeAlias = (
    jax.Device | str
)  # One device, or all of a kind, among which a job is then divided.


class Trial(NamedTuple):
    """One job on one device. ``first_seconds`` includes compilation, and ``seconds`` does not.

    ``difference`` is from the first device, and ``problem`` says in words what went wrong.
    """

    model: str
    job: str
    device: str
    first_seconds: float = np.nan
    seconds: float = np.nan
    difference: float = np.nan
    problem: str | None = None


def versions() -> dict[str, str]:
    """Return the versions of Python, this package and what it computes with."""
    found = {"tsm_jax": tsm_jax.__version__, "python": platform.python_version()}
    for name in (*_PACKAGES, "blackjax", "numpy", "scipy", "pandas"):
        for installed in importlib.metadata.distributions(name=name):
            found.setdefault(name, installed.version)
    return found | {"platform": platform.platform()}


def kinds_to_compare() -> list[str]:
    """Return ``"cpu"``, and then ``"gpu"`` if JAX can use one."""
    find_devices("cpu")  # It fails, and says why, if a card is there but cannot be started.
    try:
        find_devices("gpu")
    except InputError:
        return ["cpu"]
    return ["cpu", "gpu"]


def chosen_models(names: Iterable[str]) -> dict[str, Model]:
    """Return the named models at their papers' values: all by default, and none for ``none``."""
    names = list(names) or list(MODELS)
    for name in names:
        if name not in (*MODELS, "none"):
            raise unknown_name("model", name, MODELS)
    return {name: MODELS[name].paper() for name in names if name != "none"}


def run_trials(name: str, model: Model, devices: Sequence[Place]) -> Iterator[Trial]:
    """Yield the trials of one model. Answers are compared with those of the first device."""
    for job, function in _jobs(model, trial_fit(model, devices[0])).items():
        expected = None
        for device in devices:
            trial, answer = timed(Trial(name, job, _label(device)), function, device)
            if answer is not None:
                trial = trial._replace(first_seconds=trial.seconds)
                trial, answer = timed(trial, function, device)
            if device == devices[0]:
                expected = answer
            elif answer is not None and expected is not None:
                trial = compared(trial, answer, expected)
            yield trial


def trial_fit(model: Model, device: Place = "cpu") -> Fit:
    """Return a fit to a sample that the model simulates."""
    with jax.default_device(device), as_a_step():
        data = model.simulate(jax.random.key(0), _LONGER.get(type(model), _PERIODS))
        return fit(model, data, starts=1, progress=False)


def refits(fitted: Fit, replications: int) -> np.ndarray:
    """Return a bootstrap's estimates, with NaN for each refit that failed."""
    return bootstrap(fitted, replications).draws.reindex(range(replications)).to_numpy()


def timed(trial: Trial, function: Callable[[], Any], device: Place) -> tuple[Trial, Any]:
    """Return the trial with the ``seconds`` of one run, and the answer, or None if it failed."""
    began = time.perf_counter()
    try:
        with jax.default_device(device), as_a_step():
            answer = np.asarray(function())
    except (jax.errors.JaxRuntimeError, SolveError) as error:
        return trial._replace(problem=f"It failed: {str(error).splitlines()[0]}"), None
    usable = np.isfinite(answer).any() if trial.job == "bootstrap" else np.isfinite(answer).all()
    problem = None if usable else "The answer is not finite."
    return trial._replace(seconds=time.perf_counter() - began, problem=problem), answer


def compared(trial: Trial, answer: np.ndarray, expected: np.ndarray) -> Trial:
    """Return the trial with its ``difference``, and with a ``problem`` if that is too large."""
    if trial.problem or not np.array_equal(np.isnan(answer), np.isnan(expected)):
        return trial._replace(problem=trial.problem or "Other refits failed than on the CPU.")
    relative = trial.job in ("likelihood", "gradient")
    scale = np.abs(expected).max() if relative else np.nanstd(expected, axis=0)
    difference = float(np.nanmax(np.abs(answer - expected) / np.where(scale > 0, scale, 1)))
    if difference > (allowed := _ALLOWED[trial.job]):
        trial = trial._replace(problem=f"It differs from the CPU by more than {allowed:g}.")
    return trial._replace(difference=difference)


def _jobs(model: Model, fitted: Fit) -> dict[str, Callable[[], Any]]:
    jobs: dict[str, Callable[[], Any]] = {}
    if fitted.estimator.searches:
        value = jax.jit(type(model).log_likelihood)
        slopes = jax.jit(jax.grad(type(model).log_likelihood))
        arguments = jax.tree.map(
            np.asarray, (model, fitted.data)
        )  # So that they follow the device.
        jobs["likelihood"] = lambda: value(*arguments)
        jobs["gradient"] = lambda: np.hstack([*map(np.ravel, jax.tree.leaves(slopes(*arguments)))])
    return jobs | {"bootstrap": lambda: refits(fitted, _REPLICATIONS)}


def _label(device: Place) -> str:
    return ", ".join(map(str, find_devices(device) if isinstance(device, str) else [device]))
