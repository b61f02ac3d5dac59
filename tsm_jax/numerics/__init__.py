"""Fixed points with implicit derivatives, and the linear algebra the models share."""

from tsm_jax.numerics.fixed_points import FixedPoint, fixed_point

__all__ = ["FixedPoint", "fixed_point"]
