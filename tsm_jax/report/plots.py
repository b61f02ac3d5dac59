"""Figures. They use no global Matplotlib state, and need no display."""

import io

import numpy as np
from matplotlib.figure import Figure

from tsm_jax.data.maturities import to_label
from tsm_jax.inference.result import Fit


def decomposition_figure(fit: Fit, maturity: float) -> Figure:
    """One yield over time, observed and fitted, above the parts that sum to it."""
    parts = 100 * fit.decompose([maturity]).droplevel("maturity", axis=1)
    dates = fit.data.dates.to_timestamp()
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    if maturity in fit.data.maturities:
        observed = 100 * np.asarray(fit.data.to_frame()[maturity])
        top.plot(dates, observed, color="0.7", linewidth=2.5, label="observed")
    top.plot(dates, parts.pop("fitted").to_numpy(), color="black", linewidth=1, label="fitted")
    top.set_title(f"The {to_label(maturity)} yield and its parts", loc="left")
    bottom.axhline(0, color="0.5", linewidth=0.5)
    for name, part in parts.items():
        bottom.plot(dates, part.to_numpy(), linewidth=1.2, label=str(name).replace("_", " "))
    for axes in (top, bottom):
        axes.set_ylabel("percent a year")
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()
