"""The posterior's shape around each mode, and a Metropolis jump from one mode to another."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tsm_jax.runtime.executor import take_rows
from tsm_jax.sampling.density import Site, is_the_equilibrium
from tsm_jax.sampling.modes import Mode, Searches, stack

Points = Float[np.ndarray, "rows p"]

_HESSIAN_WEIGHT = 3  # The normal approximation counts as this many draws a parameter.


class Regions(NamedTuple):
    """A point belongs to the region whose centre is fewest standard deviations away."""

    centres: Float[np.ndarray, "modes p"]
    roots: Float[np.ndarray, "modes p p"]  # Cholesky factors of the covariances.
    shares: Float[np.ndarray, " modes"]
    warm_starts: Any

    @classmethod
    def around(cls, modes: list[Mode]) -> "Regions":
        masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
        site, basis = stack(modes)
        roots = np.linalg.cholesky(basis @ basis.mT)
        return cls(site.point, roots, masses / masses.sum(), site.evaluation.warm_start)

    def of(self, points: Points) -> Int[np.ndarray, " rows"]:
        white = np.linalg.solve(self.roots, (points[None] - self.centres[:, None]).mT)
        return (white**2).sum(1).argmin(0)

    def given(self, points: Points) -> "Regions":
        """The moments of the points in each region, shrunk toward the present ones."""
        owners, weight = self.of(points), _HESSIAN_WEIGHT * points.shape[1]
        moments = []
        for index, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            own = points[owners == index]
            count = len(own) + weight
            mean = (own.sum(0) + weight * centre) / count
            scatter = (own - mean).T @ (own - mean) + weight * root @ root.T
            share = (len(own) + weight * self.shares[index]) / (len(points) + weight)
            moments.append((mean, np.linalg.cholesky(scatter / count), share))
        centres, roots, shares = stack(moments)
        return Regions(centres, roots, shares, self.warm_starts)

    def pooled_root(self) -> Float[np.ndarray, "p p"]:
        """Of the covariance within regions, which is the one that local steps need."""
        return np.linalg.cholesky(np.tensordot(self.shares, self.roots @ self.roots.mT, 1))


def jump(searches: Searches, regions: Regions, site: Site, random: np.random.Generator) -> Site:
    """Propose the matching point of another region.

    The map ``x → c_j + L_j L_i⁻¹ (x − c_i)`` is its own reverse, and its Jacobian enters the odds.
    """
    count, source = len(regions.centres), regions.of(np.asarray(site.point)[None])[0]
    target = (source + random.integers(1, count)) % count
    white = np.linalg.solve(regions.roots[source], site.point - regions.centres[source])
    point = regions.centres[target] + regions.roots[target] @ white
    if regions.of(point[None])[0] != target:
        return site
    proposed = searches.site(point, take_rows(regions.warm_starts, target))
    log_jacobian = np.log(np.diag(regions.roots[target]) / np.diag(regions.roots[source])).sum()
    accepted = -random.exponential() < proposed.value - site.value + log_jacobian
    if accepted and is_the_equilibrium(searches.objective, searches.data, proposed):  # type: ignore[arg-type]
        return proposed
    return site
