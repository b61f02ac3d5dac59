"""What Barillas and Nimark (2016) print. Table 1's mode is ``Speculation.paper()``."""

from tsm_jax.replication.comparison import by_name

SAMPLE = ("1952-07", "2013-01")
MATURITIES = (1.0, 2.0, 3.0, 4.0, 5.0)

TABLE_1_INTERVALS = {  # 2.5% and 97.5%. Those of C[2,0] and C[3,1] look misprinted.
    "delta0": (0.058, 0.061),
    "f[0]": (0.98, 0.99),
    "f[1]": (0.95, 0.98),
    "f[2]": (0.67, 0.72),
    "f[3]": (0.020, 0.027),
    "C[0,0]": (0.011, 0.013),
    "C[1,1]": (0.0032, 0.0038),
    "C[2,2]": (0.010, 0.013),
    "C[3,3]": (0.0094, 0.013),
    "C[1,0]": (-0.0017, -0.0013),
    "C[2,0]": (-0.0020, -0.0090),
    "C[2,1]": (-0.0049, -0.0043),
    "C[3,0]": (0.00024, 0.00034),
    "C[3,1]": (-0.021, -0.0019),
    "C[3,2]": (0.0066, 0.0068),
    "q[0]": (0.010, 0.012),
    "q[1]": (0.013, 0.017),
    "q[2]": (0.0025, 0.0028),
    "q[3]": (0.0013, 0.0016),
    "mu": (0.49, 0.51),
    "lam": (0.94, 0.96),
    "sigma_v": (0.0082, 0.0088),
}

SAMPLE_MEANS = by_name({"sample mean 1y yield (%)": 5.1, "sample mean 5y yield (%)": 5.7})

MOMENTS = by_name(  # Sections 5.1, 5.4 and 5.5, where most are approximate.
    {
        "mean 1y yield (%)": 4.8,
        "mean 5y yield (%)": 6.3,
        "forecast dispersion (bp)": 10,
        "speculative share of 1y volatility (%)": 10,
        "speculative share of 5y volatility (%)": 20,
        "1y turnover (times mean supply)": 0.18,
        "3y turnover (times mean supply)": 0.5,
        "5y turnover (times mean supply)": 2,
        "bond with the least volume (months)": 9,
        "speculative share of 2m holdings (%)": 80,
        "speculative share of 5y holdings (%)": 80,
        "least speculative share of holdings (%)": 35,
    }
)

EPISODES = by_name(  # Section 5.2.
    {
        "lowest 5y speculative term, 1979 to 1982 (bp)": -120,
        "highest 5y speculative term in 2011 (bp)": 40,
    }
)

TABLE_2_SAMPLE = ("1978-01", "2013-01")
TABLE_2 = by_name(  # Adjusted R².
    {
        "PC123": 0.14,
        "PC12345": 0.20,
        "Macro": 0.22,
        "PC12345 + Macro": 0.39,
        "Spec1": 0.44,
        "Spec5": 0.31,
        "Spec1 + Spec5 + PC12345": 0.66,
        "Spec1 + Spec5 + Macro": 0.45,
        "Spec1 + Spec5 + PC12345 + Macro": 0.70,
    },
    "predictors",
)
