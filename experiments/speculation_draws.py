"""How often the ``limit`` solver succeeds far from the paper's estimates, and how accurately."""

import collections

import numpy as np

import tsm_jax as tsm

_DRAWS = 500
_YEARS = (1, 2, 3, 4, 5)


def draw_models(count: int) -> list[tsm.Speculation]:
    """σ_v from 1 to 100 bp; each ``q`` and the scale of ``C`` from 1/3 to 10 times Table 1's."""
    generator, paper = np.random.default_rng(0), tsm.Speculation.paper()

    def log_uniform(low: float, high: float, size: int | None = None) -> np.ndarray:
        return np.exp(generator.uniform(np.log(low), np.log(high), size))

    return [
        paper.replace(
            sigma_v=log_uniform(1e-4, 1e-2),
            q=paper.q * log_uniform(1 / 3, 10, 4),
            C=paper.C * log_uniform(1 / 3, 10),
        )
        for _ in range(count)
    ]


def main() -> None:
    statuses: collections.Counter[str] = collections.Counter()
    errors = collections.defaultdict(list)
    for model in draw_models(_DRAWS):
        equilibrium, finer = model.solve(), model.replace(basis=2 * model.basis).solve()
        statuses[tsm.Status(int(equilibrium.status)).name] += 1
        if equilibrium.ok:
            figures = equilibrium.describe(_YEARS)
            for name, exact in finer.describe(_YEARS).items():
                errors[name].append(np.abs(figures[name] - exact).max() / np.abs(exact).max())
    print(f"Of {_DRAWS} draws: {dict(statuses)}")
    print("Relative change on doubling the basis (median, largest):")
    for name, values in errors.items():
        print(f"  {name}: {np.median(values):.0e}, {np.max(values):.0e}")


if __name__ == "__main__":
    main()
