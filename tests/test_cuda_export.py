"""Every built-in model lowers for CUDA with no call to the host. This does not measure speed."""

import re

import jax
import numpy as np
import pytest

from benchmarks.gpu.programs import programs
from tsm_jax.models.registry import MODELS
from tsm_jax.studies.simulator import Simulator
from tsm_jax.studies.statistics import STATISTICS, to_row

PERIODS, LANES = 60, 4
# Routines that run on the GPU itself. Its eigenvalue routine, cuhybrid_eig, works on the host.
ON_THE_GPU = re.compile(r"(cusolver|cublas|cusparse|cu)_\w+|Sharding|sdy\.\w+")


def export_for_cuda(function, *arguments):
    """``jax.export`` itself refuses a host callback."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", module))
    assert [target for target in targets if not ON_THE_GPU.fullmatch(target)] == []
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|xla_cpu", module)


def as_case(name):
    """The models with iterative solvers take up to a minute to trace."""
    return pytest.param(name, marks=[] if name == "acm" else pytest.mark.slow)


@pytest.fixture(scope="module", params=[as_case(name) for name in MODELS])
def model(request):
    return MODELS[request.param].paper()


def test_the_gradient_and_the_steps_of_searches_and_samplers(model):
    for build in programs(model, PERIODS, LANES).values():
        function, arguments = build()
        export_for_cuda(lambda *given, function=function: function(*given), *arguments)


def test_simulation_and_the_built_in_statistics(model):
    def study(model, indices):
        samples = jax.vmap(Simulator.of(model, 0, PERIODS, (1.0, 2.0, 3.0), None).draw)(indices)
        return samples, jax.vmap(lambda s: to_row([f(s) for f in STATISTICS.values()]))(samples)

    export_for_cuda(study, model, np.arange(LANES))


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
