"""The compiled programs in which the long jobs spend their time, as shapes without values."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.model import Model
from tsm_jax.data.panel import Panel, to_table
from tsm_jax.inference import direct, problems
from tsm_jax.inference.any_maturities import Loosened
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.objective import Objective
from tsm_jax.runtime.batching import ACCELERATOR_ROUNDS
from tsm_jax.sampling import chees
from tsm_jax.sampling.density import Density, blank_site
from tsm_jax.sampling.ensemble import in_lanes
from tsm_jax.studies.simulator import Simulator, _tables


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple


def programs(model: Model, periods: int, lanes: int) -> dict[str, Callable[[], Program]]:
    """Return a way to build each program. A model without a likelihood has only two."""
    data = jax.eval_shape(lambda model: model.simulate(jax.random.key(0), periods), model)
    objective = choose_objective(model, (), (), None, None)
    if measurement_of(model).persists:  # As a fit to a sample without gaps promises.
        objective = dataclasses.replace(objective, gaps=())
    builders = {"simulation": _simulation, "bootstrap step": _regressions}
    if objective.estimator.searches:
        builders = {"gradient": _gradient, **builders}
        builders |= {"bootstrap step": _search, "sampler step": _draw}
    return {name: partial(build, objective, data, lanes) for name, build in builders.items()}


def _in_lanes(tree: Any, lanes: int) -> Any:
    shapes = jax.eval_shape(lambda same: same, tree)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape), leaf.dtype), shapes)


def _gradient(objective: Objective, data: Panel, lanes: int) -> Program:
    """The log-likelihood and its gradient, from a cold solve."""
    function = jax.vmap(jax.value_and_grad(type(objective.model).log_likelihood))
    return Program(function, _in_lanes((objective.model, data), lanes))


def _simulation(objective: Objective, data: Panel, lanes: int) -> Program:
    layout = data.periods, data.maturities, data.frequency
    simulator = jax.eval_shape(lambda model: Simulator.of(model, 0, *layout), objective.model)
    return Program(lambda *given: _tables(*given), (simulator, data, np.arange(lanes)))


def _search(objective: Objective, data: Panel, lanes: int) -> Program:
    """Steps of the optimiser in each lane, with warm-started solves, and the lanes' refilling."""
    size, count = len(objective.labels), ACCELERATOR_ROUNDS * lanes
    estimates, bases = _in_lanes((np.zeros(size), np.eye(size)), count)
    starts = *problems._enter.eval_shape(objective, estimates), bases
    loose = Loosened.of(objective, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), data))
    samples = _in_lanes((jax.eval_shape(to_table, loose.like), {}), count)
    rows = starts, samples, np.ones(count, int), np.arange(count)
    return Program(problems._search_in_turn, (loose, rows, 1e-4, True))


def _regressions(objective: Objective, data: Panel, lanes: int) -> Program:
    samples = _in_lanes((jax.eval_shape(to_table, data), None), lanes)
    return Program(lambda *given: direct._estimates(*given), (objective, data, samples))


def _draw(objective: Objective, data: Panel, lanes: int) -> Program:
    """One draw of ``chees`` in each chain, and the cold solve that confirms it."""
    chosen = choose_objective(objective.model, (), (), "posterior", None)
    coordinates = chosen.reparameterisation.for_sampling()
    density = Density(
        chosen.model, chosen.free, chosen.kind, chosen.priors, coordinates, gaps=objective.gaps
    )
    rows = np.arange(lanes), _in_lanes(blank_site(density, data), lanes)
    one_step = chees.Trajectory(jax.numpy.ones(()), jax.numpy.ones((), int))
    shared = 0, np.eye(len(density.labels)), one_step
    return Program(partial(in_lanes, chees.move), (density, data, jax.random.key(0), rows, shared))
