"""A cheap stand-in for the part of the log posterior that needs the model solved."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.inference.objective import Evaluation, Point
from tsm_jax.sampling.density import Density, Scalar
from tsm_jax.sampling.kernels import Root

_UNITS_A_PARAMETER = 4
_LAYERS = 2  # After the first. Without them the network is far too low in some tails.
_STEPS_A_PARAMETER = 1000  # With every example; in proportion with fewer.
_LEAST_EFFORT = 0.15
_BATCH = 128
_LEARNING_RATE = 0.005
_VALUE_WEIGHT = 2  # Beside one entry of the gradient.
_OUTLIER = 10  # A squared error beyond which an example counts for less.
_DECAY = 1e-3


class Network(NamedTuple):
    """``level + lifts·h − ‖linear x + offset + bends h‖²/2``.

    ``h`` starts as ``silu(inner x + bias)``, and each layer adds ``silu(layer h + layer_bias)``.
    A bent normal density follows a curved ridge, and falls away from the points that it has seen.
    """

    linear: Float[Array, "p p"]
    offset: Point
    inner: Float[Array, "units p"]
    bias: Float[Array, " units"]
    layers: Float[Array, "layers units units"]
    layer_biases: Float[Array, "layers units"]
    bends: Float[Array, "p units"]
    lifts: Float[Array, " units"]
    level: Scalar

    @classmethod
    def normal(cls, top: float, slope: np.ndarray, key: PRNGKeyArray) -> "Network":
        """With unit curvature, and this value and slope at the origin."""
        size, units = len(slope), _UNITS_A_PARAMETER * len(slope)
        draws = np.asarray(jax.random.normal(key, (1 + _LAYERS, units, 1 + units)))
        biases, weights = draws[:, :, 0] / 2, draws[:, :, 1:] / np.sqrt(units) / 2
        hidden = weights[0, :, :size], biases[0], weights[1:], biases[1:]
        zeros = np.zeros((size, units)), np.zeros(units)
        return cls._make([np.eye(size), -slope, *hidden, *zeros, np.array(top + slope @ slope / 2)])

    def height(self, point: Point) -> Scalar:
        hidden = jax.nn.silu(self.inner @ point + self.bias)
        for layer, bias in zip(self.layers, self.layer_biases, strict=True):
            hidden += jax.nn.silu(layer @ hidden + bias)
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
    warm_start: Any  # Fixed, for coordinates that themselves need a solve.
    network: Network
    power: float = 1.0  # Of the density: below one, its tails are wider.

    def known(self, point: Point, data: Panel) -> tuple[Scalar, Evaluation]:
        """The exact part, as far as it is defined."""
        density, zero = self.density, jnp.zeros(())
        located, _, rest = density.locate(point, self.warm_start, data)
        value = density.log_prior(located.model) + rest
        estimates = density.flatten(located.model.params)
        return value, Evaluation(None, estimates, zero, zero, located.slack)

    def evaluate(self, point: Point, _: None, data: Panel) -> tuple[Scalar, Evaluation]:
        value, evaluation = self.known(point, data)
        return self.power * (value + self.network.height(point)), evaluation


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
    most = _STEPS_A_PARAMETER * len(centre)
    steps = (most * jnp.maximum(usable.mean(), _LEAST_EFFORT)).astype(int)
    rows = jax.random.choice(key, len(points), (most, _BATCH), p=usable / usable.sum())
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, most // 20, most)
    optimiser = optax.adam(lambda count: schedule(count * (most / steps)), b2=0.99)

    def loss(network: Network, batch: Array) -> Scalar:
        values, gradients = jax.vmap(jax.value_and_grad(network.height))(points[batch])
        errors = _VALUE_WEIGHT * (values - jnp.asarray(examples.values)[batch]) ** 2
        errors += ((gradients - slopes[batch]) ** 2).sum(1)
        weights = network.inner, network.layers, network.bends, network.lifts
        size = sum((each**2).sum() for each in weights)
        return _OUTLIER * jnp.log1p(errors / _OUTLIER).mean() + _DECAY * size

    def step(index: Array, state: tuple) -> tuple:
        changes, memory = optimiser.update(jax.grad(loss)(state[0], rows[index]), state[1])
        return optax.apply_updates(state[0], changes), memory

    white = network.after(root, centre)
    white, _ = jax.lax.fori_loop(0, steps, step, (white, optimiser.init(white)))
    return white.after(inverse, -inverse @ centre)
