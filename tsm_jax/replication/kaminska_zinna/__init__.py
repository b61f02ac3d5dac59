"""Kaminska and Zinna (2014), on official demand for US debt and real interest rates."""

from functools import partial

from tsm_jax.replication.data_folder import TERM_PREMIA, US_DEMAND, US_TIPS, US_TIPS_MONTHLY
from tsm_jax.replication.kaminska_zinna import demand, estimates, paths, yields
from tsm_jax.replication.parts import Paper, Part

PAPER: Paper = Paper(
    name="kaminska-zinna",
    model="habitat",
    citation="Kaminska and Zinna (2014)",
    files=(US_TIPS, US_TIPS_MONTHLY, US_DEMAND, TERM_PREMIA),
    parts={
        "loadings": Part("Figure 7 at Table 2", estimates.loadings),
        "table-1": Part("Table 1: real yields", yields.table_1),
        "figure-4": Part("Figure 4: measures of demand", demand.figure_4),
        "paths": Part("Figures 5, 6 and 8 at Table 2", partial(paths.paths, at=paths.PRINTED)),
        "table-2": Part("Table 2: our posterior", estimates.table_2),
        "fitted-paths": Part(
            "Figures 5, 6 and 8 at our posterior", partial(paths.paths, at=paths.OURS)
        ),
        "anchored": Part("Our anchored estimate", estimates.anchored),
        "demand-shares": Part(
            "Tables 3 to 5 using the shares", partial(demand.effects, using=demand.SHARES)
        ),
        "demand-all": Part(
            "Tables 3 to 5 using every measure", partial(demand.effects, using=demand.EVERY)
        ),
        "term-premia": Part("Published term premia", paths.term_premia),
    },
    left_out=(
        "Figures 1 to 3, which describe Treasury debt by owner and by maturity. The data tables "
        "do not hold those series, and the model does not use them.",
        "Table 6. The data tables do not hold the variance risk premium, the duration of "
        "mortgage-backed securities or banks' holdings. With them, `tsm official-demand --explain` "
        "runs that regression.",
    ),
)
