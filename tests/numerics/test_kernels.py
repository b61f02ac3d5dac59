import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tsm_jax.numerics import kernels
from tsm_jax.runtime.executor import map_blocks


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
    last, _ = kernels._vectorised(weights, series[None], jaxpr=jaxpr)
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
