"""The ways to end the hierarchy of expectations at a highest order ``k̄``.

Prices depend on the order above the highest one kept, so a closure must say what that order is.
Each closure fixes a state ``X`` that holds the information in orders 0 to ``k̄``, with the factors
first, and a matrix ``H`` such that ``H X`` is the average trader's estimate of ``X``. Equation
numbers are those of Barillas and Nimark (2016).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Law = tuple[Float[Array, "n n"], Float[Array, "n k"]]

_DAMPING = 0.5  # Informative prices make private signals matter less, so a full step overshoots.


@dataclasses.dataclass(frozen=True)
class Stacked:
    """The paper's state (4.7), which stacks the factors and each order of expectation of them.

    The order above the highest equals the highest if ``repeats_last``, and is zero otherwise (4.9).
    """

    factors: int
    repeats_last: bool

    def times_average(self, matrix: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Return ``matrix H``, which moves each loading to the next higher order."""
        width = self.factors
        shifted = jnp.pad(matrix[:, :-width], ((0, 0), (width, 0)))
        if self.repeats_last:
            shifted += jnp.pad(matrix[:, -width:], ((0, 0), (matrix.shape[1] - width, 0)))
        return shifted

    def average_times(self, matrix: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Return ``H matrix``, in which each order takes the rows of the next higher one."""
        return jnp.vstack([matrix[self.factors :], self.repeats_last * matrix[-self.factors :]])

    def fully_informed(self, rows: Float[Array, "factors m"], size: int) -> Float[Array, "size m"]:
        """Return the loadings of ``X`` from the factors' own, if every order equals the factors."""
        return jnp.tile(rows, (size // self.factors, 1))

    def next_law(self, law: Law, learnt: Law) -> Law:
        """Return the next ``(M, N)``, in which each order is the estimate of the one below.

        The estimate obeys ``H M = M H + learnt[0]`` and ``H N = learnt[1]`` (B.12 to B.14).
        """
        (M, N), width = law, self.factors
        return (
            jnp.vstack([M[:width], self.times_average(M[:-width]) + learnt[0][:-width]]),
            jnp.vstack([N[:width], learnt[1][:-width]]),
        )


@dataclasses.dataclass(frozen=True)
class Chebyshev:
    """A state of the factors ``x`` and of ``z_j = U_{j−1}(2Ē − 1) (x − Ē x)``, for ``j`` up to k̄.

    ``Ē`` takes the average expectation, and ``U_j`` is the Chebyshev polynomial of the second kind.
    Stacked orders are powers of ``Ē``, so they express prices as a power series, which need not
    converge. These polynomials are orthonormal on the interval from 0 to 1, which holds the
    eigenvalues of ``Ē``. The closure is ``z_{k̄+1} = 0``.
    """

    factors: int

    def times_average(self, matrix: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Return ``matrix H``."""
        first, rest = jnp.split(matrix, [self.factors], axis=1)
        pushed = jnp.pad(first, ((0, 0), (0, rest.shape[1] - self.factors)))
        return jnp.hstack([first, self._blended(rest, 1) - pushed])

    def average_times(self, matrix: Float[Array, "n m"]) -> Float[Array, "n m"]:
        """Return ``H matrix``, from ``Ē x = x − z_1``."""
        first, rest = jnp.split(matrix, [self.factors])
        return jnp.vstack([first - rest[: self.factors], self._blended(rest, 0)])

    def fully_informed(self, rows: Float[Array, "factors m"], size: int) -> Float[Array, "size m"]:
        """Return the loadings of ``X`` from the factors' own, if every order equals the factors."""
        return jnp.pad(rows, ((0, size - len(rows)), (0, 0)))

    def next_law(self, law: Law, learnt: Law) -> Law:
        """Return a damped step towards the ``(M, N)`` that obeys the equations of ``Stacked``.

        They are solved one polynomial at a time, each from the two before it.
        """
        size, current = len(law[0]), jnp.hstack(law)
        news = jnp.hstack(learnt).reshape(-1, self.factors, current.shape[1])

        def estimate(rows: Array, news: Array) -> Array:
            return news + jnp.pad(
                self.times_average(rows[:, :size]), ((0, 0), (0, law[1].shape[1]))
            )

        def advance(pair: tuple[Array, Array], news: Array) -> tuple[tuple[Array, Array], Array]:
            before, rows = pair
            return (rows, 4 * estimate(rows, news) - 2 * rows - before), rows

        factors = current[: self.factors]
        first = factors - estimate(factors, news[0])
        rest = jax.lax.scan(advance, (jnp.zeros_like(first), first), news[1:])[1]
        target = jnp.vstack([factors, rest.reshape(-1, current.shape[1])])
        following = current + _DAMPING * (target - current)
        return following[:, :size], following[:, size:]

    def _blended(self, values: Array, axis: int) -> Array:
        """Apply the polynomials' recurrence, ``Ē z_j = z_{j−1}/4 + z_j/2 + z_{j+1}/4``."""
        width, length = self.factors, values.shape[axis]
        padded = jnp.pad(values, np.outer(np.eye(2, dtype=int)[axis], [width, width]))
        before, after = (
            jax.lax.slice_in_dim(padded, start, start + length, axis=axis)
            for start in (0, 2 * width)
        )
        return values / 2 + (before + after) / 4


Closure = Stacked | Chebyshev


def closure_named(name: str, factors: int) -> Closure:
    return Chebyshev(factors) if name == "chebyshev" else Stacked(factors, name == "last")
