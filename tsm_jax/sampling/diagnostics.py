"""Whether chains have converged, and how precise their averages are."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax.sampling.trace import Trace

Draws = Float[np.ndarray, "chains draws p"]

NOTABLE_SHARE = 0.01
_LARGEST_RHAT = 1.01
_SMALLEST_ESS = 400
_MOST_NAMED = 6


def diagnose(draws: Draws, groups: int | None = None) -> dict[str, Float[np.ndarray, " p"]]:
    """Rank-normalised split R-hat and ESS (Vehtari et al. 2021), and Geweke's (1992) NSE and CD.

    NSE is the standard error of the mean. CD is the mean of the chains' first halves less that of
    their second halves, in standard errors, as in Kaminska and Zinna (2014).

    With ``groups``, R-hat compares that many sets of consecutive chains, which shared a start. Each
    chain may then be too short to converge alone (nested R-hat; Margossian et al. 2025).
    """
    values = _diagnose(jnp.asarray(draws), groups or len(draws))
    names = ("rhat", "ess_bulk", "ess_tail", "nse", "cd")
    return {name: np.reshape(value, -1) for name, value in zip(names, values, strict=True)}


@partial(jax.jit, static_argnums=1)
def _diagnose(draws: Array, groups: int) -> tuple[Array, ...]:
    from blackjax import diagnostics  # Slow to load, and every command imports this module.

    def squared_error(part: Array) -> Array:
        return part.var((0, 1), ddof=1) / diagnostics.effective_sample_size(part)

    pooled = draws.reshape(groups, -1, *draws.shape[1:]).swapaxes(1, 2)
    pooled = pooled.reshape(groups, -1, draws.shape[2])
    half = draws.shape[1] // 2
    halves = jnp.stack([draws[:, :half], draws[:, -half:]])
    means, errors = halves.mean((1, 2)), jax.vmap(squared_error)(halves)
    return (
        jnp.where(jnp.ptp(draws, (0, 1)) > 0, diagnostics.rhat(pooled), jnp.nan),
        diagnostics.ess_bulk(draws),
        diagnostics.ess_tail(draws),
        jnp.sqrt(squared_error(jnp.concatenate(halves))),
        (means[0] - means[1]) / jnp.sqrt(errors.sum(0)),
    )


def convergence_warnings(table: pd.DataFrame) -> list[str]:
    """Return warnings about R-hat and effective sample sizes, from a table by parameter."""
    messages, ess = [], table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if (apart := ~(table["rhat"] <= _LARGEST_RHAT)).any():
        messages.append(
            f"The chains disagree, so the draws cannot be trusted: R-hat is above {_LARGEST_RHAT} "
            f"for {_named(table['rhat'][apart].sort_values(ascending=False), '.3f')}. Take more "
            "draws and warm-up. If that does not help, the posterior may have separate modes, or "
            "need tighter priors."
        )
    if (few := ~(ess >= _SMALLEST_ESS)).any():
        messages.append(
            f"Means and bands are imprecise: there are fewer than {_SMALLEST_ESS} effective draws "
            f"of {_named(ess[few].sort_values(), '.0f')}. Take more draws."
        )
    return messages


def trace_warnings(trace: Trace) -> list[str]:
    messages = []
    if divergent := trace.divergent.sum():
        messages.append(
            f"{divergent:,} of {trace.proposals.sum():,} trajectories diverged, so the chains may "
            "miss part of the posterior. Raise target_acceptance, or compare with another sampler."
        )
    if (failed := trace.failed.sum() / trace.proposals.sum()) > NOTABLE_SHARE:
        messages.append(
            f"{failed:.1%} of proposals were rejected because the solver failed there, or found "
            "another equilibrium. The posterior is cut off at those points."
        )
    if (past := trace.past_bound.mean()) > NOTABLE_SHARE:
        messages.append(
            f"{past:.0%} of draws press on the model's soft bounds, which are part of the prior. "
            "There the bounds shape the posterior, not the data."
        )
    return messages


def _named(values: pd.Series, style: str) -> str:
    shown = ", ".join(f"{name} ({value:{style}})" for name, value in values[:_MOST_NAMED].items())
    return shown + (f" and {len(values) - _MOST_NAMED} more" if len(values) > _MOST_NAMED else "")
