"""An orthonormal basis of filters for the history of the factors (Takenaka-Malmquist).

``w_t = A w_{t−1} + b x_{t−1}``, with one pole for each filter. Equal poles would give Laguerre
filters. Spreading them from fast to slow serves precise and noisy signals with one fixed basis.
"""

import numpy as np
from jaxtyping import Float

_REACH = 0.65  # The slowest pole is tanh(reach √count): 0.95 for eight filters.
_SLOWEST = 0.99


def poles(count: int, fastest: float = 0.0) -> Float[np.ndarray, " count"]:
    """Return the filters' poles, evenly spaced in ``artanh`` to even out the error over decay."""
    slowest = min(_REACH * np.sqrt(count), np.arctanh(_SLOWEST))
    return np.tanh(np.linspace(np.arctanh(fastest), slowest, count))


def filters(count: int, fastest: float = 0.0) -> Float[np.ndarray, "count count+1"]:
    """Return the matrix ``[b, A]`` of the filters' law of motion."""
    rows, passed = [], np.eye(count + 1)[0]
    for pole, own in zip(poles(count, fastest), np.eye(count + 1)[1:], strict=True):
        scale = np.sqrt(1 - pole**2)
        rows.append(pole * own + scale * passed)
        passed = scale * own - pole * passed
    return np.array(rows)
