"""Every built-in model lowers for CUDA with no call to the host. This does not measure speed."""

import re

import jax
import numpy as np
import pytest

from tsm_jax.data.panel import to_table
from tsm_jax.inference import optimiser
from tsm_jax.inference.objective import choose_objective
from tsm_jax.models.registry import MODELS
from tsm_jax.studies.simulator import Simulator
from tsm_jax.studies.statistics import STATISTICS, to_row

PERIODS, LANES = 40, 4
# Routines that run on the GPU itself. Its eigenvalue routine, cuhybrid_eig, works on the host.
ON_THE_GPU = re.compile(r"(cusolver|cublas|cusparse|cu)_\w+|Sharding|sdy\.\w+")


def export_for_cuda(function, *arguments):
    """``jax.export`` itself refuses a host callback."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", module))
    assert [target for target in targets if not ON_THE_GPU.fullmatch(target)] == []
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|xla_cpu", module)


def in_lanes(tree):
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((LANES, *leaf.shape), leaf.dtype), tree)


def as_case(name):
    """The models with iterative solvers take up to a minute to trace."""
    return pytest.param(name, marks=[] if name == "long-run-risks" else pytest.mark.slow)


@pytest.fixture(scope="module", params=[as_case(name) for name in MODELS])
def model(request):
    return MODELS[request.param].paper()


@pytest.fixture(scope="module")
def data(model):
    return jax.eval_shape(lambda model: model.simulate(jax.random.key(0), PERIODS), model)


def test_the_likelihood_and_its_gradient(model, data):
    export_for_cuda(type(model).log_likelihood, model, data)
    export_for_cuda(jax.grad(type(model).log_likelihood), model, data)


def test_simulation_and_the_built_in_statistics(model):
    def study(model, indices):
        samples = jax.vmap(Simulator.of(model, 0, PERIODS, (1.0, 2.0, 3.0), None).draw)(indices)
        return samples, jax.vmap(lambda s: to_row([f(s) for f in STATISTICS.values()]))(samples)

    export_for_cuda(study, model, np.arange(LANES))


def test_the_bootstrap_step(model, data):
    objective = choose_objective(model, (), (), None, None)

    def step(objective, data, estimates, bases, tables):
        bounds = len(objective.reparameterisation.soft_bounds)
        states = optimiser._begin(bounds, *optimiser._enter(objective, estimates), bases)
        return optimiser._advance(objective, data, states, (tables, {}), 6, 1e-4)

    size = len(objective.labels)
    rows = in_lanes((np.zeros(size), np.eye(size), jax.eval_shape(to_table, data)))
    export_for_cuda(step, objective, data, *rows)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.debug.print("{}", x),
        jax.numpy.linalg.eigvals,
    ],
    ids=["callback", "print", "eig"],
)
def test_work_on_the_host_is_caught(function):
    with pytest.raises(
        (AssertionError, NotImplementedError, ValueError),
        match=r"callback|hybrid|lowering platform",
    ):
        export_for_cuda(function, np.eye(2))
