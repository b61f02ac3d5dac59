"""Models whose posteriors are known exactly, and which compile in a moment."""

import functools
import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import tsm_jax as tsm
from tsm_jax import priors
from tsm_jax.constraints import Interval, Positive, Real

NOISE = 0.01
DATA = tsm.Panel(np.random.default_rng(0).normal([0.02, 0, 0.005], NOISE, (8, 3)), [1, 2, 3])


class Conjugate(tsm.Model):
    """A normal mean, a normal variance, a probability, and a parameter that keeps its prior."""

    mean: jax.Array = tsm.parameter(Real(0.01), prior=priors.Normal(0.01, 0.005), unit="%")
    variance: jax.Array = tsm.parameter(Positive(), prior=priors.InverseGamma(3, 2e-4))
    share: jax.Array = tsm.parameter(Interval(0, 1), prior=priors.Beta(2, 3))
    idle: jax.Array = tsm.parameter(Positive(), prior=priors.Normal(0.5, 1))

    default_starts: ClassVar[int] = 1

    def log_likelihood(self, data):
        first, second, third = data.yields.T
        terms = (
            norm.logpdf(first, self.mean, NOISE)
            + norm.logpdf(second, 0, jnp.sqrt(self.variance))
            + jnp.log(jnp.where(third > 0, self.share, 1 - self.share))
        )
        return terms.sum()


def conjugate_posterior():
    """Each parameter's distribution, and the log marginal likelihood."""
    (first, second, third), count = np.array(DATA.yields).T, DATA.periods
    precision, rises = count / NOISE**2 + 0.005**-2, (third > 0).sum()
    mean = (first.sum() / NOISE**2 + 0.01 / 0.005**2) / precision
    laws = {
        "mean": stats.norm(mean, precision**-0.5),
        "variance": stats.invgamma(3 + count / 2, scale=2e-4 + second @ second / 2),
        "share": stats.beta(2 + rises, 3 + count - rises),
        "idle": stats.truncnorm(-0.5, np.inf, 0.5),
    }
    evidence = (
        stats.multivariate_normal.logpdf(first, [0.01] * count, NOISE**2 * np.eye(count) + 0.005**2)
        + stats.multivariate_t.logpdf(second, np.zeros(count), 2e-4 / 3 * np.eye(count), 6)
        + special.betaln(2 + rises, 3 + count - rises)
        - special.betaln(2, 3)
    )
    return laws, evidence


class TwoModes(tsm.ObservationModel):
    x: jax.Array
    root: jax.Array

    def log_likelihood(self, table):
        terms = norm.logpdf(self.x, jnp.array([-4.0, 4.0]), jnp.array([0.2, 0.5]))
        return jax.nn.logsumexp(terms + jnp.log(jnp.array([0.25, 0.75]))) + self.root


class TreacherousEquilibrium(tsm.Equilibrium):
    model: "Treacherous"
    root: jax.Array

    @property
    def warm_start(self):
        return self.root

    def observation_model(self, layout):
        return TwoModes(self.model.x, self.root)


class Treacherous(tsm.Model):
    """``x`` has two far modes. There is no solution for ``y > 1``, and for ``y < −1`` a warm
    start stays on a root that a cold solve leaves for one with no likelihood to speak of."""

    x: jax.Array = tsm.parameter(prior=priors.Normal(0, 100))
    y: jax.Array = tsm.parameter(prior=priors.Normal(0, 1))

    default_starts: ClassVar[int] = 4

    def solve(self, *, warm_start=None):
        root = jnp.where(self.y < -1, -100.0, 0.0) if warm_start is None else warm_start
        status = jnp.where(self.y > 1, tsm.Status.NOT_CONVERGED.value, 0)
        return TreacherousEquilibrium(self, root.astype(float), status=status)

    def starting_points(self, data):
        return [self.replace(x=-3.0)]


def quietly(function, *arguments, **options):
    """The result still lists its warnings."""
    with warnings.catch_warnings(action="ignore", category=tsm.EstimationWarning):
        return function(*arguments, **options)


@functools.cache
def conjugate_fit():
    model = Conjugate(mean=0.01, variance=1e-4, share=0.5, idle=1.0)
    return quietly(tsm.fit, model, DATA)


def sample_conjugate(**options):
    quick = {"warmup": 30, "steps": 1} if options.get("sampler") == "surrogate" else {}
    if options.get("sampler") == "chees":
        quick = {"chains": 64, "draws": 40, "warmup": 100}
    usual = {"key": jax.random.key(0), "draws": 400}
    return quietly(tsm.sample, conjugate_fit(), **usual | quick | options)


@functools.cache
def conjugate_draws(sampler):
    return sample_conjugate(sampler=sampler)


def assert_follows(draws, law, ess):
    """Five quantiles are each within four standard errors."""
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (np.asarray(draws)[:, None] < law.ppf(levels)).mean(0)
    errors = np.sqrt(levels * (1 - levels) / min(ess, len(draws)))
    np.testing.assert_array_less(abs(shares - levels), 4 * errors)
