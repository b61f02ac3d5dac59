import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.numerics import kernels, lowering
from tsm_jax.runtime.executor import map_blocks
from tsm_jax.runtime.program_cache import CachedProgram


def smooth(weight, series):
    return jax.lax.scan(lambda level, x: (weight * level + jnp.sin(x),) * 2, 0.0, series)


def power(base, count):
    return jax.lax.fori_loop(0, count.astype(int), lambda _, value: value * base, jnp.ones(2))


@pytest.mark.parametrize("outer", [(0, None), (None, 0), (0, 0)])
@pytest.mark.parametrize("inner", [(0, None), (None, 1), (0, 1)])
def test_nested_vmap_of_a_kernel_matches_the_plain_function(outer, inner):
    generator = np.random.default_rng(0)
    shapes = [() if inner[0] is None else (3,), (7,) if inner[1] is None else (7, 3)]
    arguments = [
        generator.random(shape if axis is None else (2, *shape))
        for shape, axis in zip(shapes, outer, strict=True)
    ]
    quick, plain = (
        jax.jit(jax.vmap(jax.vmap(function, inner), outer))(*arguments)
        for function in (kernels.fused(smooth), smooth)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-14), quick, plain)


def test_the_form_for_other_devices_gives_the_same_values():
    weights, series = jnp.linspace(0, 1, 3), jnp.arange(5.0)
    jaxpr = jax.make_jaxpr(smooth)(0.5, series)
    last, _ = lowering._vectorised(weights, series[None], jaxpr=jaxpr)
    assert_allclose(last, [smooth(weight, series)[0] for weight in weights], rtol=1e-14)


def test_a_kernel_is_one_call_on_cpu_and_plain_code_for_cuda():
    function, arguments = jax.jit(kernels.fused(smooth)), (0.5, jnp.ones(400))
    for platform in ("cpu", "cuda"):
        module = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert ("xla_cpu_small_call" in module) == (platform == "cpu")


def test_reverse_derivatives_pass_through_a_loop_of_unknown_length():
    def first(base):
        return kernels.fused_in_scalars(power)(base, jnp.array(4.0))[0]

    assert_allclose(jax.grad(first)(1.5), 4 * 1.5**3)
    assert_allclose(jax.grad(jax.grad(first))(1.5), 12 * 1.5**2)


@pytest.mark.parametrize("rows", [1, 8, 21])
def test_blocks_have_one_shape_and_keep_the_order_of_rows(rows):
    shapes = set()

    def double(block):
        shapes.add(block.shape)
        return {"twice": 2 * block}

    assert_allclose(map_blocks(double, np.arange(rows), size=8)["twice"], 2 * np.arange(rows))
    assert shapes == {(8,)}


def test_the_trial_of_the_attribute_passes_when_it_comes_from_the_disk_cache(tmp_path):
    script = "from tsm_jax.numerics.lowering import _obstacle; print(_obstacle())"
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | cache)
        assert (printed.strip(), bool(list(tmp_path.iterdir()))) == (b"None", True)


def fail_to_compile(function):
    raise jax.errors.JaxRuntimeError("INTERNAL: unsupported call")


BREAKAGES = {
    "is set": lambda patch: patch.setenv("TSM_PLAIN_KERNELS", "1"),
    "ignores": lambda patch: patch.setattr(lowering, "_ATTRIBUTES", {"inlineable": "false"}),
    "ModuleNotFound": lambda patch: patch.setitem(
        sys.modules, "jax.experimental.scheduling_groups", None
    ),
    "unsupported call": lambda patch: patch.setattr(lowering, "_marked", fail_to_compile),
    "wrong result": lambda patch: patch.setattr(lowering, "_marked", lambda _: jnp.negative),
}


@pytest.fixture
def untried(monkeypatch):
    """As in a process that has not yet tried a marked call."""
    monkeypatch.setattr(CachedProgram, "folder", None)
    fresh = functools.cache(lowering._marking_works.__wrapped__)
    return lambda: monkeypatch.setattr(lowering, "_marking_works", fresh)


@pytest.mark.parametrize("reason", BREAKAGES)
def test_a_broken_attribute_is_announced_and_no_trace_hides_it(
    reason, untried, monkeypatch, tmp_path
):
    untried()
    BREAKAGES[reason](monkeypatch)
    CachedProgram.folder, series = tmp_path, np.arange(5.0)
    with pytest.warns(RuntimeWarning, match=reason):
        _, path = CachedProgram(lambda x: kernels.fused(smooth)(0.5, x))(series)
    assert_allclose(path, smooth(0.5, series)[1], rtol=1e-14)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("correlated", [None, np.full((2, 1), 0.001)])
def test_the_fallback_gives_the_likelihoods_and_gradients_of_the_kernels(
    correlated, untried, monkeypatch
):
    data = 0.003 * np.random.default_rng(0).normal(size=(20, 2))
    data[3, 0] = np.nan

    def likelihood(root):
        system = tsm.StateSpace(
            transition=root[None, None],
            state_shocks=[[0.003]],
            design=[[1.0], [0.6]],
            observation_shocks=correlated,
            noise_std=0.001,
        )
        return tsm.statespace.log_likelihood(system, data)

    def run():
        roots = np.array([0.2, 0.9])
        lowered = jax.jit(jax.vmap(jax.value_and_grad(likelihood))).lower(roots)
        return "xla_cpu_small_call" in lowered.as_text(), lowered.compile()(roots)

    marked, quick = run()
    untried()
    monkeypatch.setenv("TSM_PLAIN_KERNELS", "1")
    with pytest.warns(RuntimeWarning, match="single kernels") as caught:
        still_marked, plain = run()
    assert (marked, still_marked, len(caught)) == (True, False, 1)
    assert_allclose(plain, quick, rtol=1e-12)
