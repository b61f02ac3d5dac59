"""What Kaminska and Zinna (2014) print. Table 2's means are ``Habitat.paper()``."""

import pandas as pd

from tsm_jax.replication.comparison import by_entry, by_name

SAMPLE = ("2001-01", "2012-11")
COMPLETE_SAMPLE = ("2004-01", "2012-11")  # With every maturity.
MATURITIES = (2.0, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 20.0)
LABELS = tuple(f"{years:g}y" for years in MATURITIES)

TABLE_1_STATISTICS = by_entry(
    {
        "mean (%)": [0.55, 0.66, 0.80, 1.28, 1.55, 1.83, 2.08, 2.19],
        "std (%)": [1.50, 1.36, 1.27, 1.24, 1.15, 1.01, 0.85, 0.77],
        "autocorrelation (%)": [94.0, 94.6, 94.6, 94.3, 94.2, 93.8, 93.2, 92.8],
        "max (%)": [5.01, 4.24, 3.84, 3.62, 3.54, 3.57, 3.59, 3.61],
        "min (%)": [-2.06, -1.76, -1.58, -1.50, -1.24, -0.82, -0.24, 0.09],
    },
    LABELS,
    ["statistic", "maturity"],
)
COMPONENT_ENTRIES = ("variance (%)", *LABELS)
TABLE_1_COMPONENTS = by_entry(
    {
        "PC1": [94.5, 0.47, 0.44, 0.41, 0.39, 0.34, 0.28, 0.22, 0.18],
        "PC2": [5.25, 0.57, 0.26, 0.06, -0.09, -0.26, -0.37, -0.44, -0.46],
        "PC3": [0.22, 0.54, -0.08, -0.32, -0.37, -0.27, -0.03, 0.29, 0.55],
        "PC4": [0.02, -0.29, 0.27, 0.32, 0.16, -0.25, -0.54, -0.19, 0.57],
    },
    COMPONENT_ENTRIES,
    ["component", "entry"],
)

TABLE_2 = pd.DataFrame.from_dict(  # The scale of each row, and its one-deviation interval.
    {
        "kappa_r": (1, 0.11, 0.38),
        "kappa_beta": (1, 0.03, 0.27),
        "beta_bar": (100, 2.09, 2.72),
        "sigma_r": (100, 2.11, 2.31),
        "sigma_beta": (100, 0.69, 0.76),
        "rho": (100, 17.76, 31.02),
        "a_alpha": (1, 36.17, 48.46),
        "sigma_yield": (10_000, 8.03, 8.67),
    },
    orient="index",
    columns=["scale", "lower", "upper"],
)

HALF_LIVES = by_name({"short rate's half-life (years)": 3, "demand's half-life (years)": 5})
PATHS = by_name(  # Section VI.A, where each is approximate.
    {
        "largest pricing error (bp)": 30,
        "highest short rate (%)": 6,
        "lowest short rate (%)": -4,
        "correlation of the 10y premium with beta": 0.7,
    }
)

FOREIGN, FED = "foreign_share", "fed_share"
PUBLIC_MATURITY, FED_MATURITY = "log_public_maturity", "log_fed_maturity"
TABLE_3 = pd.DataFrame.from_dict(
    {
        "constant": (0.020, -0.006, 0.046),
        FOREIGN: (-0.071, -0.081, -0.061),
        FED: (-0.276, -0.298, -0.255),
        PUBLIC_MATURITY: (0.044, 0.038, 0.051),
        FED_MATURITY: (-0.028, -0.030, -0.027),
    },
    orient="index",
    columns=["mean", "lower", "upper"],
).rename_axis("term")

UNIT = "unit rise"  # One point in a share, and one standard deviation in an average maturity.
EPISODES = {
    "2001-12": ("2001-01", "2012-11"),
    "2004-05": ("2004-05", "2005-05"),
    "2001-08": ("2001-01", "2008-08"),
    "LSAP1": ("2009-03", "2009-11"),
    "LSAP2": ("2010-11", "2011-06"),
    "MEP": ("2011-09", "2012-06"),
    "QE": ("2009-03", "2012-11"),
}
EFFECT_MATURITIES = (2.0, 5.0, 10.0, 20.0)
EFFECTS = by_entry(  # Table 4, then the three panels of Table 5, in basis points.
    {
        ("foreign share", UNIT): [-2.4, -4.1, -4.9, -4.4],
        ("foreign share", "2001-12"): [-31.6, -54.8, -65.2, -58.6],
        ("foreign share", "2004-05"): [-5.1, -8.9, -10.6, -9.6],
        ("foreign share", "2001-08"): [-43.5, -75.5, -80.8, -80.8],
        ("foreign share", "LSAP1"): [-1.1, -2.0, -2.4, -2.1],
        ("foreign share", "LSAP2"): [-1.1, -2.0, -2.4, -2.1],
        ("foreign share", "MEP"): [3.6, 6.2, 7.4, 6.7],
        ("Fed share", UNIT): [-9.3, -16.2, -19.3, -17.3],
        ("Fed share", "LSAP1"): [-30.3, -52.6, -62.6, -56.3],
        ("Fed share", "LSAP2"): [-65.6, -113.7, -135.4, -121.7],
        ("Fed share", "MEP"): [13.6, 23.6, 28.1, 25.2],
        ("Fed share", "QE"): [-77.2, -133.9, -159.3, -143.3],
        ("maturity", UNIT): [-12.6, -21.8, -26.0, -23.4],
        ("maturity", "LSAP1"): [10.3, 17.8, 21.2, 19.1],
        ("maturity", "LSAP2"): [11.6, 20.1, 23.9, 21.5],
        ("maturity", "MEP"): [-36.6, -63.4, -75.5, -67.9],
        ("maturity", "QE"): [8.7, 15.1, 17.9, 16.1],
        ("Fed total", UNIT): [-21.9, -38.0, -45.3, -40.7],
        ("Fed total", "LSAP1"): [-20.0, -34.8, -41.4, -37.2],
        ("Fed total", "LSAP2"): [-54.0, -93.7, -111.5, -100.2],
        ("Fed total", "MEP"): [-23.0, -39.8, -47.4, -42.6],
        ("Fed total", "QE"): [-68.5, -118.8, -141.4, -127.1],
    },
    [f"{years:g}y" for years in EFFECT_MATURITIES],
    ["effect (bp) of", "episode", "maturity"],
)
