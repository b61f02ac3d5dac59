"""Barillas and Nimark (2016), on speculation and the term structure of interest rates."""

from functools import partial

from tsm_jax.replication.anchored import ANCHORED
from tsm_jax.replication.barillas_nimark import estimates
from tsm_jax.replication.barillas_nimark.estimates import OURS, PRINTED
from tsm_jax.replication.barillas_nimark.hierarchy import convergence
from tsm_jax.replication.barillas_nimark.history import decomposition, term_premia
from tsm_jax.replication.barillas_nimark.moments import moments
from tsm_jax.replication.barillas_nimark.predictability import table_2
from tsm_jax.replication.data_folder import TERM_PREMIA, US_ACTIVITY, US_YIELDS
from tsm_jax.replication.parts import Paper, Part

PAPER: Paper = Paper(
    name="barillas-nimark",
    model="speculation",
    citation="Barillas and Nimark (2016)",
    files=(US_YIELDS, US_ACTIVITY, TERM_PREMIA),
    parts={
        "moments": Part("Moments at Table 1", partial(moments, at=PRINTED)),
        "hierarchy": Part("Convergence of the hierarchy", convergence),
        "history": Part("Figures 2 and 3 at Table 1", partial(decomposition, at=PRINTED)),
        "table-2": Part("Table II at Table 1", partial(table_2, at=PRINTED)),
        "table-1": Part("Table 1: our estimate", estimates.table_1),
        "not-a-mode": Part("Why Table 1 is not a mode", estimates.not_a_mode),
        "fitted-moments": Part("Moments at our estimate", partial(moments, at=OURS)),
        "fitted-history": Part("Figures 2 and 3 at our estimate", partial(decomposition, at=OURS)),
        "fitted-table-2": Part("Table II at our estimate", partial(table_2, at=OURS)),
        "anchored": Part("Our anchored estimate", estimates.anchored),
        "anchored-moments": Part("Moments at our anchored estimate", partial(moments, at=ANCHORED)),
        "term-premia": Part("Published term premia", term_premia),
    },
    left_out=(
        "Posterior intervals in Table 1, and the part of the bands in Figures 1 to 4 that comes "
        "from the parameters. We use the posterior mode. For the intervals, run tsm sample with "
        "--sampler surrogate on the saved fit.",
        "The paper's own yields, the Fama-Bliss set, which is not public.",
    ),
)
