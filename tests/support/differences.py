import numpy as np


def central_differences(function, point, step=1e-5):
    """The Jacobian by a five-point stencil, with the inputs on the last axis."""
    point = np.asarray(point, float)
    steps = np.broadcast_to(step, point.shape)
    columns = []
    for move, size in zip(np.diag(steps), steps, strict=True):
        at = {k: np.asarray(function(point + k * move)) for k in (-2, -1, 1, 2)}
        columns.append((8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * size))
    return np.stack(columns, axis=-1)
