"""Bansal and Shaliastovich (2012), on predictability in bond and currency markets."""

from functools import partial

from tsm_jax.replication.bansal_shaliastovich import (
    estimates,
    population,
    predictability,
    premia,
    sample_moments,
)
from tsm_jax.replication.data_folder import TERM_PREMIA, UK_PRICES, UK_YIELDS, US_MACRO
from tsm_jax.replication.parts import Paper, Part

PAPER: Paper = Paper(
    name="bansal-shaliastovich",
    model="long-run-risks",
    citation="Bansal and Shaliastovich (2012)",
    files=(US_MACRO, UK_YIELDS, UK_PRICES, TERM_PREMIA),
    parts={
        "tables-5-6": Part("Tables 5 and 6: the model", population.tables_5_and_6),
        "table-7": Part("Table 7: the model", population.table_7),
        "table-8": Part("Table 8", population.table_8),
        "figure-4": Part("Figure 4", population.figure_4),
        "table-1": Part("Table 1", predictability.table_1),
        "table-2": Part("Table 2", predictability.table_2),
        "table-3": Part("Table 3, and Figures 1 and 2", predictability.table_3),
        "table-5-data": Part("Table 5: the data", sample_moments.table_5),
        "table-6-data": Part("Table 6: the data", sample_moments.table_6),
        "table-7-data": Part("Table 7: the data", sample_moments.table_7),
        "figure-3": Part("Figure 3 at Table 4", partial(premia.figure_3, at=(premia.PRINTED,))),
        "table-4": Part("Table 4 by inversion", partial(estimates.table_4, likelihood="inversion")),
        "table-4-kalman": Part(
            "Table 4 by the Kalman filter", partial(estimates.table_4, likelihood="kalman")
        ),
        "fitted-figure-3": Part(
            "Figure 3 at our estimates", partial(premia.figure_3, at=tuple(premia.OURS))
        ),
        "anchored": Part("Our anchored estimate", estimates.anchored),
        "term-premia": Part("Published term premia", premia.term_premia),
    },
    left_out=(
        "The paper's own US yields, the Fama-Bliss set, which is not public.",
        "Standard errors of an R², and of the sample moments in Tables 5 and 7. We do not compute "
        "them.",
        "The recession shading in Figures 1 to 3. The data tables do not hold those dates.",
    ),
)
