"""An orthonormal basis of filters for the history of the factors (Takenaka-Malmquist).

``w_t = A w_{t−1} + b x_{t−1}``, with one pole for each filter. Equal poles would give Laguerre
filters. Spreading them from fast to slow serves precise and noisy signals with one fixed basis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_REACH = 0.65  # The slowest pole is tanh(reach √count): 0.95 for eight filters.
_SLOWEST = 0.99
_NEGLIGIBLE = 1e-11


def poles(count: int) -> Float[np.ndarray, " count"]:
    """Evenly spaced in hyperbolic distance, which evens out the error over decay rates."""
    return np.tanh(np.linspace(0, min(_REACH * np.sqrt(count), np.arctanh(_SLOWEST)), count))


def filters(count: int) -> Float[np.ndarray, "count count+1"]:
    """``[b, A]``."""
    rows, passed = [], np.eye(count + 1)[0]
    for pole, own in zip(poles(count), np.eye(count + 1)[1:], strict=True):
        scale = np.sqrt(1 - pole**2)
        rows.append(pole * own + scale * passed)
        passed = scale * own - pole * passed
    return np.array(rows)


def project(
    closed_loop: Float[Array, "n n"], gain: Float[Array, "n factors"], count: int
) -> Float[Array, "n n"]:
    """The ``H`` for which ``H (x_t, w_t)`` best approximates ``h_t = L h_{t−1} + K x_t``.

    ``H = [K, Y]``, where ``Y = L Y A' + L K b'`` is summed by doubling.
    """
    spread = np.kron(filters(count).T, np.eye(gain.shape[1]))
    entry, decay = np.split(spread, [gain.shape[1]])
    doublings = int(np.ceil(np.log2(np.log(_NEGLIGIBLE) / np.log(poles(count).max(initial=0.1)))))
    powers = [(jax.lax.stop_gradient(closed_loop), decay)]
    while len(powers) < doublings:
        powers.append((powers[-1][0] @ powers[-1][0], powers[-1][1] @ powers[-1][1]))

    def total(term: Array, pairs: list) -> Array:
        for left, right in pairs:
            term += left @ term @ right
        return term

    history = jax.lax.custom_linear_solve(
        lambda block: block - closed_loop @ block @ decay,
        closed_loop @ gain @ entry,
        solve=lambda _, term: total(term, powers),
        transpose_solve=lambda _, term: total(term, [(a.T, b.T) for a, b in powers]),
    )
    return jnp.hstack([gain, history])
