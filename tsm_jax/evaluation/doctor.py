"""Run each built-in model on the CPU and on each GPU, and compare the answers."""

import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import tsm_jax
from tsm_jax.core.model import Model
from tsm_jax.errors import InputError, SolveError, unknown_name
from tsm_jax.inference.estimation import fit
from tsm_jax.inference.objective import ESTIMATORS
from tsm_jax.models.registry import MODELS
from tsm_jax.runtime.devices import find_devices
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.studies.resampling import bootstrap

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "equinox", "optax")
_PERIODS, _REPLICATIONS = 160, 16
# The largest difference from the CPU: relative, or for a bootstrap in its standard deviations.
_ALLOWED = {"likelihood": 1e-8, "gradient": 1e-5, "bootstrap": 0.05}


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


def devices_to_compare() -> list[jax.Device]:
    """Return the CPU, and then each GPU that JAX can use."""
    try:
        return find_devices("cpu")[:1] + find_devices("gpu")
    except InputError:
        return find_devices("cpu")[:1]


def chosen_models(names: Iterable[str]) -> dict[str, Model]:
    """Return the named models at their papers' values: all by default, and none for ``none``."""
    names = list(names) or list(MODELS)
    for name in names:
        if name not in (*MODELS, "none"):
            raise unknown_name("model", name, MODELS)
    return {name: MODELS[name].paper() for name in names if name != "none"}


def run_trials(name: str, model: Model, devices: list[jax.Device]) -> Iterator[Trial]:
    """Yield the trials of one model, on a sample that the first device simulates and fits."""
    with jax.default_device(devices[0]), as_a_step():
        data = model.simulate(jax.random.key(0), _PERIODS)
        fitted = fit(model, data, starts=1, progress=False)

    def refits() -> np.ndarray:
        with as_a_step():
            draws = bootstrap(fitted, _REPLICATIONS, progress=False).draws
        return draws.reindex(range(_REPLICATIONS)).to_numpy()

    jobs: dict[str, Callable[[], Any]] = {}
    if ESTIMATORS[model.default_objective].searches:
        value = jax.jit(type(model).log_likelihood)
        slopes = jax.jit(jax.grad(type(model).log_likelihood))
        arguments = jax.tree.map(np.asarray, (model, data))  # So that they follow the device.
        jobs["likelihood"] = lambda: value(*arguments)
        jobs["gradient"] = lambda: np.hstack([*map(np.ravel, jax.tree.leaves(slopes(*arguments)))])
    for job, function in (jobs | {"bootstrap": refits}).items():
        expected = None
        for device in devices:
            trial, answer = _timed(Trial(name, job, str(device)), function, device)
            if device == devices[0]:
                expected = answer
            elif answer is not None and expected is not None:
                trial = _compared(trial, answer, expected)
            yield trial


def _timed(trial: Trial, function: Callable[[], Any], device: jax.Device) -> tuple[Trial, Any]:
    times = []
    try:
        with jax.default_device(device):
            for _ in range(2):
                began = time.perf_counter()
                answer = np.asarray(function())
                times.append(time.perf_counter() - began)
    except (jax.errors.JaxRuntimeError, SolveError) as error:
        return trial._replace(problem=f"It failed: {str(error).splitlines()[0]}"), None
    usable = np.isfinite(answer).any() if trial.job == "bootstrap" else np.isfinite(answer).all()
    problem = None if usable else "The answer is not finite."
    return trial._replace(first_seconds=times[0], seconds=times[1], problem=problem), answer


def _compared(trial: Trial, answer: np.ndarray, expected: np.ndarray) -> Trial:
    if trial.problem or not np.array_equal(np.isnan(answer), np.isnan(expected)):
        return trial._replace(problem=trial.problem or "Other refits failed than on the CPU.")
    scale = np.nanstd(expected, axis=0) if trial.job == "bootstrap" else np.abs(expected).max()
    difference = float(np.nanmax(np.abs(answer - expected) / np.where(scale > 0, scale, 1)))
    if difference > (allowed := _ALLOWED[trial.job]):
        trial = trial._replace(problem=f"It differs from the CPU by more than {allowed:g}.")
    return trial._replace(difference=difference)
