"""Table 2 and Figure 7: the parameters, and the loadings that they imply."""

import numpy as np
import pandas as pd

from tsm_jax.inference.result import Fit
from tsm_jax.models.habitat.model import Habitat
from tsm_jax.replication.anchored import beside_the_paper
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.kaminska_zinna import printed
from tsm_jax.replication.kaminska_zinna.yields import real_yields
from tsm_jax.replication.workspace import Workspace
from tsm_jax.sampling.result import Posterior

ONE_DEVIATION = 0.6827  # The probability inside the paper's intervals.
BAND_DRAWS = 500

_FIGURE_7_YEARS = tuple(map(float, range(1, 21)))
_UNITS = {1: "", 100: " (%)", 10_000: " (bp)"}


def posterior(workspace: Workspace) -> Posterior:
    return workspace.posterior("habitat", Habitat.paper(), real_yields(workspace))


def anchored_fit(workspace: Workspace) -> Fit:
    return workspace.fit("anchored", Habitat.paper(), real_yields(workspace), "anchored")


def anchored(workspace: Workspace) -> None:
    beside_the_paper(workspace, anchored_fit(workspace), Habitat.paper())


def loadings(workspace: Workspace) -> None:
    model = Habitat.paper()
    _, *slopes = model.solve().loadings(_FIGURE_7_YEARS)
    years = pd.Index(_FIGURE_7_YEARS, name="maturity")
    curves = pd.DataFrame(np.column_stack(slopes), years, ["short rate", "beta"])
    # The effect of one point of the Fed's share is the loading × γ × 0.01, in basis points.
    effects = printed.EFFECTS.xs("Fed share").xs(printed.UNIT)
    implied = effects / (100 * printed.TABLE_3["mean"][printed.FED])
    paper = pd.concat([implied.add_suffix(" loading on beta"), printed.HALF_LIVES])
    ours = [*curves["beta"][list(printed.EFFECT_MATURITIES)], *np.log(2) / model.mean_reversion]
    table = compare(paper, pd.Series(np.array(ours), paper.index))
    workspace.tables["Loadings at Table 2"] = table.rename_axis("quantity")
    workspace.draw("Figure 7 at Table 2: loadings", curves, "loading")
    workspace.note(
        "The paper prints no loadings. Those shown are Table 5's effects of one point in the "
        "Fed's share, over Table 3's coefficient. They belong to its second estimate, with "
        "demand observed, whose parameters it does not print. Its half-lives are approximate.",
        "The paper does not state the longest maturity demanded. We use "
        f"{float(model.max_maturity):g} years.",
    )


def table_2(workspace: Workspace) -> None:
    drawn, paper, scale = posterior(workspace), Habitat.paper(), printed.TABLE_2["scale"]
    fit, summary = drawn.fit, drawn.summary(ONE_DEVIATION)
    further = {
        **intervals(printed.TABLE_2, summary.mul(scale, axis=0)),
        "nse": scale * summary["nse"],
        "cd": summary["cd"].abs(),
        "our ML": (scale * fit.summary()["estimate"]).dropna(),
    }
    means = scale * by_name({name: paper.params[name] for name in scale.index})
    table = compare(means, scale * summary["mean"], **further)
    table.index = pd.Index([f"{name}{_UNITS[by]}" for name, by in scale.items()], name="parameter")
    bands = drawn.loadings(_FIGURE_7_YEARS, ONE_DEVIATION, draws=BAND_DRAWS)
    panels = {"short rate": band(bands, "short_rate"), "beta": band(bands, "demand")}
    sampler, chains, draws, *_ = drawn.settings
    workspace.tables["Table 2: posterior means"] = table
    workspace.draw("Figure 7 at our posterior: loadings, with 68% bands", panels, "loading")
    workspace.note(
        f"{chains} chains of {draws:,} draws by {sampler}, under the model's default priors; "
        f"the paper's are uninformative. The largest R-hat is {drawn.max_rhat:.3f}, and there "
        f"are {drawn.divergences} divergences. Our nse and cd are Geweke's diagnostics.",
        f"ML is the maximum of the likelihood, whose log is {fit.log_likelihood:.2f}. At the "
        f"paper's means it is {float(paper.log_likelihood(fit.data)):.2f}.",
    )


def intervals(paper: pd.DataFrame, ours: pd.DataFrame) -> dict[str, pd.Series]:
    """The ends of the paper's intervals and of ours, as columns of a comparison."""
    sides, ends = {"paper": paper, "our": ours}, {"16%": "lower", "84%": "upper"}
    return {f"{whose} {point}": sides[whose][ends[point]] for whose in sides for point in ends}


def band(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """One quantity of a posterior's table, as its mean and the ends of its band."""
    return pd.DataFrame({end: table[end, name] for end in ("mean", "lower", "upper")})
