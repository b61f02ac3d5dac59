"""Random draws that compile quickly."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray


def normal_table(key: PRNGKeyArray, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """The draws of ``jax.random.normal`` for this shape, which is far slower to compile."""
    return jax.random.normal(key, (rows * columns,)).reshape(rows, columns)
