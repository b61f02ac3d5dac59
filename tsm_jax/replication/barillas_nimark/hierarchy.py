"""How the truncated hierarchy of expectations approaches its limit, under each closure."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium
from tsm_jax.models.speculation.model import Speculation
from tsm_jax.numerics.linalg import solve_lyapunov
from tsm_jax.replication.workspace import Workspace

ORDERS = (2, 5, 10, 20, 40)

_CLOSURES = ("zero", "last")
_LIMIT_BASIS = 16  # Twice the default; its own relative error is about 1e-6.
_EXPLAINED = "explained by yields (%)"
_SCALES = {"mean yield (%)": 100, "speculative std (bp)": 1e4, "dispersion (bp)": 1e4}


def convergence(workspace: Workspace, orders: Sequence[int] = ORDERS) -> None:
    paper = Speculation.paper()
    limit = paper.replace(basis=_LIMIT_BASIS).solve()
    limit.require_ok()
    rows = {("limit", "all"): measure(limit)}
    for closure in _CLOSURES:
        for order in orders:
            solved = paper.replace(solver="hierarchy", closure=closure, order=order).solve()
            rows[closure, str(order)] = measure(solved)
            if not solved.ok:
                workspace.warnings.append(f"Closure {closure}, order {order}: {solved.message}")
    table = pd.DataFrame(rows).T.rename_axis(["closure", "order"])
    values = table[list(_SCALES)]
    errors = (values.iloc[1:] / values.iloc[0] - 1).abs()
    errors.columns = pd.Index([name.partition(" (")[0] for name in _SCALES])
    shown = errors.assign(**{"share explained by yields": table[_EXPLAINED] / 100})
    across = pd.Index(orders, name="highest order")
    panels = {
        str(name): pd.DataFrame({each: column[each].to_numpy() for each in _CLOSURES}, across)
        for name, column in shown.items()
    }
    caption = "Hierarchy: the 5-year bond at Table 1, and one-month forecast dispersion"
    workspace.tables[caption] = table
    workspace.tables["Hierarchy errors: relative to the limit"] = errors
    workspace.draw("Errors against the limit", panels, "relative error", log=True)
    workspace.note(
        'The paper stops at order 40, and sets higher orders to "zero". The closure "last" '
        "sets them equal to the highest one kept. The limit, with every order, comes from "
        f"the other solver, on a basis of {_LIMIT_BASIS}.",
        "By Proposition 2, current yields explain none of the speculative term. The last "
        "column is the share of its variance that the 60 yields do explain. The paper prints "
        "no such study.",
    )


def measure(equilibrium: SpeculationEquilibrium) -> pd.Series:
    """One row of the study; NaN if the solve failed."""
    scales = pd.Series(_SCALES | {_EXPLAINED: 100})
    return scales * (np.asarray(_measure(equilibrium)) if equilibrium.ok else np.nan)


@eqx.filter_jit
def _measure(equilibrium: SpeculationEquilibrium) -> Float[Array, " 4"]:
    """With ``y = B X + R e`` and a speculative term ``s'X``, its R² on ``y`` is ``c'V⁻¹c/s'Σs``."""
    M, N, model = equilibrium.M, equilibrium.N, equilibrium.model
    factors, bonds = len(model.f), N.shape[1] - len(model.f)
    means, B = equilibrium.loadings(tuple(np.arange(1, bonds + 2) / 12))
    R = model.sigma_v * np.pad(np.eye(bonds), ((1, 0), (factors, 0)))
    term = equilibrium.yield_components(jnp.eye(len(M)), [5])["speculative"][:, 0]
    state = solve_lyapunov(M, N @ N.T)
    across = state @ B.T + N @ R.T
    yields = B @ across + R @ N.T @ B.T + R @ R.T
    comovement, variance = term @ across, term @ state @ term
    explained = comovement @ jnp.linalg.solve(yields, comovement) / variance
    return jnp.stack([means[-1], jnp.sqrt(variance), equilibrium.forecast_dispersion(), explained])
