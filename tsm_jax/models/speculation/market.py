"""Risk premia, portfolios and trade, for the bonds of 2 to n̄ months.

Returns are monthly log returns, and holdings are shares of a trader's wealth. Equation numbers are
those of Barillas and Nimark (2016).
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.models.speculation.economy import economy_of, months_of
from tsm_jax.models.speculation.solution import Solution

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

Bonds = Float[Array, " bonds"]


class Trading(NamedTuple):
    """Population figures on portfolios and trade, with one entry for each bond asked for.

    Supply, holdings and volume are shares of a trader's wealth.

    Attributes:
        mean_supply: The mean supply of the bond, ``μ λⁿ``.
        holdings_std: The standard deviation of one trader's holding of it (2.5).
        speculative_holdings_std: The standard deviation of the speculative part of that holding,
            which is the holding less the trader's estimate of the average holding (3.9).
        volume: The mean amount traded in a month (5.1).
        turnover: The volume divided by the mean supply.
    """

    mean_supply: Bonds
    holdings_std: Bonds
    speculative_holdings_std: Bonds
    volume: Bonds
    turnover: Bonds


class Crowd(NamedTuple):
    """A simulated market, month by month, with a sample of its traders.

    Rates are decimals a year, and supply and holdings are shares of a trader's wealth. The axis
    ``months`` runs over maturities from 1 month, and ``bonds`` over those from 2 months.

    Attributes:
        factors: The true factors. Those of the short rate come before any of supply.
        yields: The yields, with their means and their supply shocks.
        supply: The supply of each bond (2.6).
        signals: Each trader's private signal of the factors (4.3).
        estimates: Each trader's expectation of the factors.
        holdings: Each trader's portfolio (2.5).
        speculative_holdings: The speculative part of that portfolio (3.9).
    """

    factors: Float[Array, "periods factors"]
    yields: Float[Array, "periods months"]
    supply: Float[Array, "periods bonds"]
    signals: Float[Array, "traders periods factors"]
    estimates: Float[Array, "traders periods factors"]
    holdings: Float[Array, "traders periods bonds"]
    speculative_holdings: Float[Array, "traders periods bonds"]


def return_covariance(model: "Speculation", solution: Solution) -> Float[Array, "bonds bonds"]:
    """Return ``Σ_rx``, the covariance of next month's returns given a trader's information.

    A bond of ``n`` months is sold a month later at the yield of ``n − 1`` months.
    """
    years_left = months_of(model)[:-1] / 12
    return jnp.outer(years_left, years_left) * solution.yield_risk()[:-1, :-1]


def mean_supply(model: "Speculation") -> Bonds:
    """Return each bond's mean supply, which is ``μ λⁿ`` for the bond of ``n`` months."""
    return model.mu * model.lam ** months_of(model)[1:]


def mean_yields(model: "Speculation", solution: Solution) -> Float[Array, " months"]:
    """Return the mean yields of 1 to n̄ months, in decimals a year (2.13).

    That of ``n`` months is ``δ₀ + (12/n) Σ_{i≤n} (Σ_rx^i μ − σ_i²/2)``, where ``Σ_rx^i`` is bond
    ``i``'s row of the covariance of returns, ``σ_i²`` its variance, and ``μ`` the mean supply.
    """
    risk = return_covariance(model, solution)
    premia = jnp.pad(risk @ mean_supply(model) - jnp.diag(risk) / 2, (1, 0))
    return model.delta0 + 12 * jnp.cumsum(premia) / months_of(model)


def _responses(model: "Speculation", solution: Solution) -> tuple[Array, Array, Array]:
    """Return how holdings respond to a trader's estimate of ``X``, and supply to ``e`` and ``X``.

    Supply is what traders hold, on average, at the excess returns that the shocks and the supply
    factors give (2.6).
    """
    risk, years = return_covariance(model, solution), months_of(model)[:, None] / 12
    next_prices = -(years * solution.B)[:-1] @ solution.M
    economy = economy_of(model)
    excess = (economy.returns[1:] - economy.short_rate[None]) / 12
    lasting = jnp.pad(excess, ((0, 0), (0, len(solution.M) - len(economy.f))))
    returns = next_prices, (years * solution.R)[1:], lasting
    return jax.tree.map(lambda each: jnp.linalg.solve(risk, each), returns)


@jax.jit
def trading(model: "Speculation", solution: Solution) -> Trading:
    """Return the population figures on portfolios and trade for every bond.

    A trader holds the supply, plus a position that is proportional to the gap between the trader's
    own estimate of the state and the average estimate.
    """
    demand, shocks, lasting = _responses(model, solution)
    total, disagreement = solution.state_covariance(), solution.disagreement()
    mean = mean_supply(model)

    def variance(loadings: Array, covariance: Array) -> Bonds:
        return jnp.sum(loadings @ covariance * loadings, axis=1)

    def last_month(values: Array) -> Array:
        """Return each bond's value when it was a month longer. The longest was not yet issued."""
        return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])

    supply_variance = jnp.sum(shocks**2, axis=1) + variance(lasting, total)
    own_variance = variance(demand, disagreement)
    stays = jnp.sum(lasting @ solution.M @ total * last_month(lasting), axis=1)
    supply_change = supply_variance + last_month(supply_variance) - 2 * stays
    kept = jnp.sum(demand @ solution.L @ disagreement * last_month(demand), axis=1)
    own_change = own_variance + last_month(own_variance) - 2 * kept
    volume = (
        _mean_absolute(mean - last_month(mean), supply_change + own_change)
        + _mean_absolute(jnp.zeros_like(mean), supply_change)
    ) / 2
    speculative = demand - demand @ solution.H
    beliefs = solution.H @ total @ solution.H.T + disagreement
    return Trading(
        mean,
        jnp.sqrt(supply_variance + own_variance),
        jnp.sqrt(jnp.maximum(variance(speculative, beliefs), 0)),
        volume,
        volume / mean,
    )


def _mean_absolute(mean: Array, variance: Array) -> Array:
    """Return the mean absolute value of a normal variable with this mean and variance."""
    ratio = mean / jnp.sqrt(2 * variance)
    return jnp.sqrt(2 * variance / jnp.pi) * jnp.exp(-(ratio**2)) + mean * erf(ratio)


@jax.jit(static_argnames=("periods", "traders"))
def crowd(
    model: "Speculation", solution: Solution, key: PRNGKeyArray, periods: int, traders: int
) -> Crowd:
    """Return a simulated market, which starts from its stationary distribution.

    Prices are those of the model's continuum of traders, so they do not depend on ``traders``.
    """
    market_key, traders_key = jax.random.split(key)
    noise = economy_of(model).q
    factors = len(noise)

    def path(transition: Array, impact: Array, key: PRNGKeyArray) -> statespace.Sample:
        """Return a stationary path whose observations are its own shocks."""
        count = impact.shape[1]
        system = statespace.StateSpace(
            transition=transition,
            state_shocks=impact,
            design=jnp.zeros((count, len(transition))),
            observation_shocks=jnp.eye(count),
        )
        return statespace.simulate(system, key, periods)

    market = path(solution.M, solution.N, market_key)
    own = jax.vmap(path, (None, None, 0))(
        solution.L, solution.K, jax.random.split(traders_key, traders)
    )
    states, shocks = market.states, market.observations
    demand, supply_shocks, lasting = _responses(model, solution)
    supply = mean_supply(model)[None] + shocks @ supply_shocks.T + states @ lasting.T
    estimates = (states @ solution.H.T)[None] + own.states
    return Crowd(
        factors=states[:, :factors],
        yields=mean_yields(model, solution)[None] + states @ solution.B.T + shocks @ solution.R.T,
        supply=supply,
        signals=states[None, :, :factors] + own.observations * noise[None, None],
        estimates=estimates[..., :factors],
        holdings=supply[None] + own.states @ demand.T,
        speculative_holdings=estimates @ (demand - demand @ solution.H).T,
    )
