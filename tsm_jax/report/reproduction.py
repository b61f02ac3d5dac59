"""The code on a page that repeats its results."""

import json

from tsm_jax.inference.result import Fit
from tsm_jax.report.page import Section
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap


def reproduction(results: list, folder: str, classes: list[type]) -> Section:
    """Return a section with Python that repeats each result from what its folder holds.

    Args:
        results: fits, bootstraps, posteriors and Monte Carlo studies.
        folder: where they are saved.
        classes: the user's own classes that loading them needs.
    """
    lines = ["import jax", "import tsm_jax as tsm"]
    names = ", ".join(kind.__name__ for kind in classes)
    for result in results:
        own = f", classes=[{names}]" if classes and not isinstance(result, MonteCarlo) else ""
        lines += ["", f"saved = tsm.{type(result).__name__}.load({folder!r}{own})"]
        if isinstance(result, Fit):
            lines += _repeating(result)
        elif isinstance(result, Bootstrap):
            lines.append(f"tsm.bootstrap(saved.fit, {result.replications}, seed={result.seed})")
        elif isinstance(result, Posterior):
            settings = ", ".join(f"{k}={v!r}" for k, v in result.settings._asdict().items())
            lines.append(f"settings = dict({settings})")
            lines.append(
                "tsm.sample(saved.fit, key=jax.random.key(0), priors=saved.priors, **settings)"
            )
        else:
            design = {k: v for k, v in result.design.items() if k not in ("columns", "checksum")}
            lines += [f"# {name}: {json.dumps(value)[:500]}" for name, value in design.items()]
    note = (
        "The saved folder holds the data and settings. A fit restarts from its estimates, and "
        "posterior draws repeat exactly only with the original seed."
    )
    return Section("How to reproduce it", [note], code="\n".join(lines), folded=True)


def _repeating(fit: Fit) -> list[str]:
    if fit.estimated_on:
        return ["# Its parameters were estimated on other data.", "fit = saved.apply(saved.data)"]
    if not fit.estimator.searches:
        return ["fit = tsm.fit(saved.model, saved.data)"]
    arguments = [
        "saved.model",
        "saved.data" if fit.has_yields else "None",
        f"fixed={list(fit.fixed)}",
        "free=saved.free",
        f"objective={fit.objective!r}",
        "moments=saved.targets" if fit.targets else "priors=saved.priors",
        *(["anchors=saved.anchors"] if fit.anchors else []),
        f"starts={len(fit.searches)}",
    ]
    return ["fit = tsm.fit(", *(f"    {each}," for each in arguments), ")"]
