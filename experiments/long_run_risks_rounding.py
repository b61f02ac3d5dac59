"""Whether Table 4's rounding explains the gaps to Bansal and Shaliastovich's Tables 6 to 8.

Run with ``python -m experiments.long_run_risks_rounding``. It looks for one set of parameters that
rounds to Table 4 and gives Tables 6 and 8. The library keeps the printed values.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

import tsm_jax as tsm
from tsm_jax.replication.bansal_shaliastovich.printed import TABLE_6_MODEL, TABLE_8

LAST_DIGITS = {
    **{"delta": 1e-3, "gamma": 1e-2, "psi": 1e-2, "sigma_wc": 1e-9, "sigma_wpi": 1e-9},
    **dict.fromkeys(["mu_c", "sigma_c", "mu_pi", "sigma_pi"], 1e-4),
    **dict.fromkeys(["rho_c", "rho_cpi", "rho_pi", "nu_c", "nu_pi"], 1e-3),
    **dict.fromkeys(["sigma_xc", "sigma_xpi"], 1e-5),
}
RESTRICTIONS = TABLE_8.index.unique("restriction")
PRINTED = {  # Mean yields in percent, Campbell-Shiller slopes, and single-factor R².
    "table 6": TABLE_6_MODEL[TABLE_8.xs(RESTRICTIONS[0]).index],
    **{name: TABLE_8.xs(name) for name in RESTRICTIONS},
}


def tables(model: tsm.LongRunRisks) -> Array:
    """The rows of ``PRINTED``."""
    constant, power = {"sigma_wc": 0, "sigma_wpi": 0}, {"psi": 1 / model.gamma}
    restrictions: list[dict] = [{}, constant, power, {"rho_cpi": 0}]
    variants = jax.tree.map(lambda *each: jnp.stack(each), *map(model.replace, restrictions))

    def row(variant: tsm.LongRunRisks) -> Array:
        figures = variant.solve().describe([1, 2, 3, 4, 5])
        return jnp.hstack([100 * figures["mean_yield"], figures["eh_slope"], figures["cp_r2"]])

    return jax.vmap(row)(variants)


def moved(shares: Array) -> tsm.LongRunRisks:
    """Table 4, with each value moved by a share of its last digit."""
    model, moves = tsm.LongRunRisks.paper(), zip(LAST_DIGITS.items(), shares, strict=True)
    return model.replace({name: model.params[name] + digit * by for (name, digit), by in moves})


def main() -> None:
    printed, start = np.array([*PRINTED.values()]), np.zeros(len(LAST_DIGITS))
    misses = jax.jit(lambda shares: (tables(moved(shares)) - printed).ravel())
    best = least_squares(misses, start, bounds=(-0.5, 0.5))
    for title, shares in (("As printed", start), ("Within rounding", best.x)):
        print(f"{title}; shares of the last digit: {shares.round(3).tolist()}")
        for name, ours, theirs in zip(
            PRINTED, misses(shares).reshape(printed.shape), printed, strict=True
        ):
            print(f"  {name}: {(ours + theirs).round(2)}; largest gap {np.abs(ours).max():.3f}")

    paper = tsm.TwoCountries.paper()
    names = ("tau_xc", "tau_xpi", "tau_wc", "tau_wpi")
    for overlap in (True, False):
        slopes = [
            dataclasses.replace(
                paper,
                model=moved(best.x).replace(gamma=12.0),
                overlap=overlap,
                **{n: paper.correlations[n] + by for n, by in zip(names, corner, strict=True)},
            ).currency_slopes()
            for corner in itertools.product((-0.005, 0.005), repeat=len(names))
        ]
        lowest, highest = np.min(slopes, 0).round(2), np.max(slopes, 0).round(2)
        print(f"Currency slopes within rounding, overlap={overlap}: {lowest} to {highest}")


if __name__ == "__main__":
    main()
