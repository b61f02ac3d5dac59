"""Time an affine bootstrap refit under the recommended preset, and under the paper's.

Run it with ``python -m benchmarks.persistent_refits``. Each sample has 360 months of 6 yields.
"""

import jax

import tsm_jax as tsm
from benchmarks.timing import in_turns
from tsm_jax.inference.specification import PresetName
from tsm_jax.runtime.execution import as_a_step

_REPLICATIONS = 400
_PRESETS: tuple[PresetName, ...] = ("recommended", "paper")


def main() -> None:
    model, years = tsm.Affine.paper(), (1, 2, 3, 5, 7, 10)
    truths = model.with_errors("persistent").replace(error_persistence=0.85), model
    with as_a_step():
        ours, theirs = (
            tsm.fit(model, truth.simulate(jax.random.key(0), 360, maturities=years), preset=preset)
            for truth, preset in zip(truths, _PRESETS, strict=True)
        )
        (_, new), (_, old) = in_turns(
            lambda: tsm.bootstrap(ours, _REPLICATIONS),
            lambda: tsm.bootstrap(theirs, _REPLICATIONS),
            rounds=4,
            repeats=1,
        )
    each = 1e3 / _REPLICATIONS
    print(f"{each * new:.2f} ms a refit against {each * old:.2f} ms, or {new / old:.2f} times")


if __name__ == "__main__":
    main()
