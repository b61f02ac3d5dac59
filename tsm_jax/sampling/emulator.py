"""A cheap stand-in for the part of the log posterior that needs the model solved."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.inference.objective import Point, Visit
from tsm_jax.sampling.density import Density, Scalar

Root = Float[Array, "p p"]

_UNITS_A_PARAMETER = 4
_STEPS_A_PARAMETER = 500
_BATCH = 64
_LEARNING_RATE = 0.01
_VALUE_WEIGHT = 4  # Beside one entry of the gradient.
_OUTLIER = 10  # A squared error beyond which an example counts for less.
_DECAY = 1e-3


class Network(NamedTuple):
    """``level + lifts·h − ‖linear x + offset + bends h‖²/2``, with ``h = silu(inner x + bias)``.

    A bent normal density follows a curved ridge, and falls away from the points that it has seen.
    """

    linear: Float[Array, "p p"]
    offset: Point
    inner: Float[Array, "units p"]
    bias: Float[Array, " units"]
    bends: Float[Array, "p units"]
    lifts: Float[Array, " units"]
    level: Scalar

    @classmethod
    def normal(cls, top: float, slope: np.ndarray, key: PRNGKeyArray) -> "Network":
        """With unit curvature, and this value and slope at the origin."""
        size, units = len(slope), _UNITS_A_PARAMETER * len(slope)
        draws = np.asarray(jax.random.normal(key, (units, size + 1)))
        hidden = draws[:, 1:] / np.sqrt(size) / 4, draws[:, 0] / 2
        zeros = np.zeros((size, units)), np.zeros(units)
        return cls._make([np.eye(size), -slope, *hidden, *zeros, np.array(top + slope @ slope / 2)])

    def height(self, point: Point) -> Scalar:
        hidden = jax.nn.silu(self.inner @ point + self.bias)
        residual = self.linear @ point + self.offset + self.bends @ hidden
        return self.level + self.lifts @ hidden - residual @ residual / 2

    def after(self, matrix: Any, shift: Any) -> "Network":
        """The network of ``u`` that equals this one at ``matrix u + shift``."""
        return self._replace(
            linear=self.linear @ matrix,
            offset=self.offset + self.linear @ shift,
            inner=self.inner @ matrix,
            bias=self.bias + self.inner @ shift,
        )


class Emulator(eqx.Module):
    """The priors, Jacobians and soft bounds exactly, and a network for the rest."""

    density: Density
    warm_start: Any  # Fixed, for a chart that itself needs a solve.
    network: Network

    def known(self, point: Point, data: Panel) -> tuple[Scalar, Visit]:
        """The exact part, as far as it is defined."""
        density, zero = self.density, jnp.zeros(())
        located, _, rest = density.locate(point, self.warm_start, data)
        value = density.log_prior(located.model) + rest
        estimates = density.flatten(located.model.params)
        return value, Visit(None, estimates, zero, zero, located.slack)

    def evaluate(self, point: Point, _: None, data: Panel) -> tuple[Scalar, Visit]:
        value, visit = self.known(point, data)
        return value + self.network.height(point), visit


class Examples(NamedTuple):
    """The part of the log density that the network stands for. Rows not finite are ignored."""

    points: Float[np.ndarray, "rows p"]
    values: Float[np.ndarray, " rows"]
    gradients: Float[np.ndarray, "rows p"]


@jax.jit
def train(
    network: Network, examples: Examples, centre: Point, root: Root, key: PRNGKeyArray
) -> Network:
    """Fit values and gradients, in coordinates whitened by ``root``. Outliers count for little."""
    inverse = jnp.linalg.inv(root)
    points, slopes = (examples.points - centre[None]) @ inverse.T, examples.gradients @ root
    usable = jnp.isfinite(examples.values) & jnp.isfinite(slopes).all(1)
    steps = _STEPS_A_PARAMETER * len(centre)
    rows = jax.random.choice(key, len(points), (steps, _BATCH), p=usable / usable.sum())
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps)
    optimiser = optax.adam(schedule, b2=0.99)

    def loss(network: Network, batch: Array) -> Scalar:
        values, gradients = jax.vmap(jax.value_and_grad(network.height))(points[batch])
        errors = _VALUE_WEIGHT * (values - jnp.asarray(examples.values)[batch]) ** 2
        errors += ((gradients - slopes[batch]) ** 2).sum(1)
        size = sum((each**2).sum() for each in (network.inner, network.bends, network.lifts))
        return _OUTLIER * jnp.log1p(errors / _OUTLIER).mean() + _DECAY * size

    def step(state: tuple, batch: Array) -> tuple[tuple, None]:
        changes, memory = optimiser.update(jax.grad(loss)(state[0], batch), state[1])
        return (optax.apply_updates(state[0], changes), memory), None

    white = network.after(root, centre)
    (white, _), _ = jax.lax.scan(step, (white, optimiser.init(white)), rows)
    return white.after(inverse, -inverse @ centre)
