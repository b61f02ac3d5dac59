"""Yields by date and maturity, in the form that models take."""

import html
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from tsm_jax.data.calendar import PANDAS_CODE, Frequency, bound, period_length
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.errors import InputError, unknown_name

RateKind = Literal["zero", "forward"]

FIRST_DATE = "2000"  # The start of a sample that has no dates of its own.
_MOST_LISTED = 40
_SHOWN: dict[str, Any] = {"max_rows": 10, "max_cols": 14, "float_format": "{:.4g}".format}


class Panel(eqx.Module):
    """Yields by date and maturity, with any other observed series. Models take their data as one.

    Get a panel from ``read_yields`` or ``Model.simulate``, or build one from an array. Its dates
    are evenly spaced, and NaN marks a missing value. A panel never changes, so its methods return
    copies. It can be an argument of ``jax.jit`` and ``jax.vmap``.

    Args:
        yields: Continuously compounded zero-coupon yields in decimals a year, of shape (periods,
            maturities).
        maturities: The maturity of each column, in years or as labels such as ``"3m"``. They are
            kept as a tuple of years.
        frequency: ``"monthly"``, ``"quarterly"`` or ``"annual"``.
        start: The first date, such as ``"2001-01"`` or ``"1968Q4"``.
        series: Other observations by name, each of shape (periods,). Rates are decimals a year.
        kind: ``"zero"`` for yields, or ``"forward"`` if ``yields`` instead holds the one-month
            forward rates that start at each of ``maturities``. Only a model that lists
            ``"forward"`` in its ``rate_kinds`` accepts those.

    Attributes:
        first_ordinal: The first date, as the ordinal of a ``pandas.Period``. It is an array, so
            that a panel with other dates does not need compiling again.

    Examples:
        ```python
        import tsm_jax as tsm

        yields = [[0.031, 0.042], [0.032, 0.043], [0.030, 0.041]]
        data = tsm.Panel(yields, ["3m", "10y"], start="2024-01")
        print(data.select(start="2024-02").to_frame())
        ```
    """

    yields: Float[Array, "periods m"]
    maturities: tuple[float, ...] = eqx.field(static=True)
    frequency: Frequency = eqx.field(static=True)
    first_ordinal: Int[Array, ""]
    series: dict[str, Float[Array, " periods"]]
    kind: RateKind = eqx.field(static=True)

    def __init__(
        self,
        yields: ArrayLike,
        maturities: Maturities,
        *,
        frequency: Frequency = "monthly",
        start: Any = FIRST_DATE,
        series: Mapping[str, ArrayLike] | None = None,
        kind: RateKind = "zero",
    ) -> None:
        period_length(frequency)
        if kind not in ("zero", "forward"):
            raise unknown_name("kind of rate", kind, ["zero", "forward"])
        self.kind = kind
        self.yields = _to_array(yields)
        self.maturities = in_years(maturities)
        self.frequency = frequency
        self.first_ordinal = jax.device_put(np.int64(bound("start", start, frequency).ordinal))
        if self.yields.shape[1:] != (len(self.maturities),) or not len(self.yields):
            raise InputError(
                f"yields must have at least one row and {len(self.maturities)} columns, one a "
                f"maturity, not shape {self.yields.shape}."
            )
        self.series = _checked_series(series or {}, len(self.yields))

    def __repr__(self) -> str:
        if not self._can_be_shown:
            return eqx.tree_pformat(self)
        return f"Panel of {self.description}\n{self._shown_table().to_string(**_SHOWN)}"

    def _repr_html_(self) -> str | None:
        if not self._can_be_shown:
            return None
        title = html.escape(f"Panel of {self.description}")
        return f"<p><b>{title}</b></p>{self._shown_table().to_html(**_SHOWN)}"

    @property
    def _can_be_shown(self) -> bool:
        """Whether it has one table of values, unlike a panel within ``jit`` or a batch of them."""
        return has_values(self) and np.ndim(self.yields) == 2 and np.ndim(self.first_ordinal) == 0

    def _shown_table(self) -> pd.DataFrame:
        yields = (100 * self.to_frame()).rename(columns=lambda years: f"{to_label(years)} (%)")
        series = pd.DataFrame({n: np.asarray(v) for n, v in self.series.items()}, self.dates)
        return pd.concat([yields, series], axis=1)

    @property
    def description(self) -> str:
        """A line of text that lists the panel's dates, maturities and series."""
        dates, series = self.dates, f"; series {', '.join(self.series)}" if self.series else ""
        columns = "maturities" if self.kind == "zero" else "one-month forward rates starting in"
        labels = list(map(to_label, self.maturities))
        if len(labels) > _MOST_LISTED:
            labels = [*labels[:3], "…", f"{labels[-1]} ({len(labels):,} in all)"]
        return (
            f"{self.periods:,} {self.frequency} dates, {dates[0]} to {dates[-1]}; {columns} "
            f"{', '.join(labels)}{series}"
        )

    @property
    def periods(self) -> int:
        """The number of dates, including any at which every value is missing."""
        return self.yields.shape[-2]

    @property
    def dates(self) -> pd.PeriodIndex:
        """The date of each row, as a ``pandas.PeriodIndex`` at the panel's frequency."""
        ordinals = int(self.first_ordinal) + np.arange(self.periods)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=PANDAS_CODE[self.frequency], name="date")

    def to_frame(self) -> pd.DataFrame:
        """Return the yields as a table, with a row for each date and a column for each maturity.

        The values are decimals a year, and the columns are labelled in years. The other ``series``
        are not included.
        """
        columns = pd.Index(self.maturities, name="maturity")
        return pd.DataFrame(np.array(self.yields), self.dates, columns)

    def with_yields(self, yields: Float[ArrayLike, "periods m"]) -> "Panel":
        """Return a copy with other yields, which must have the same shape."""
        if jnp.shape(yields) != self.yields.shape:
            raise InputError(
                f"yields must have shape {self.yields.shape}, not {jnp.shape(yields)}."
            )
        values = yields.to_numpy() if isinstance(yields, pd.DataFrame) else yields
        return eqx.tree_at(lambda panel: panel.yields, self, _to_array(values))

    def with_series(self, series: Mapping[str, ArrayLike]) -> "Panel":
        """Return a copy that has these series in place of all its own.

        Each must have shape (periods,). To add one, pass ``panel.series | {name: values}``.
        """
        return eqx.tree_at(lambda panel: panel.series, self, _checked_series(series, self.periods))

    def starting_at(self, ordinal: Int[Array, ""]) -> "Panel":
        """Return a copy with the same values, whose ``first_ordinal`` is ``ordinal``.

        This works under ``jit``.
        """
        return eqx.tree_at(lambda panel: panel.first_ordinal, self, ordinal)

    def at(self, maturities: Maturities) -> Float[Array, "periods k"]:
        """Return the yields of these maturities, in an array of shape (periods, maturities).

        They are decimals a year, in the order asked for. This works under ``jit``.

        Raises:
            InputError: If the panel lacks one of the maturities. Nothing is interpolated.
        """
        columns = np.array(self._columns(in_years(maturities)))
        if has_values(self.yields):  # JAX would compile several programs.
            return jax.device_put(np.asarray(self.yields)[:, columns])
        return self.yields[:, columns]

    def require_series(self, *names: str) -> list[Float[Array, " periods"]]:
        """Return a list of the named series, each of shape (periods,).

        Raises:
            InputError: If any is absent. The message lists all that are.
        """
        if absent := [name for name in names if name not in self.series]:
            raise InputError(f"The data lack these columns: {', '.join(absent)}.")
        return [self.series[name] for name in names]

    def select(
        self, *, start: Any = None, end: Any = None, maturities: Maturities | None = None
    ) -> "Panel":
        """Return the part of the panel from ``start`` to ``end``, at the given maturities.

        Both dates are included, and the series are cut to the same dates. A year or a quarter
        stands for all of its months, so ``end="2012"`` keeps December 2012. An argument that is
        left out restricts nothing.

        Raises:
            InputError: If a maturity is absent, or the selection holds no yield.
        """
        wanted = self.maturities if maturities is None else in_years(maturities)
        columns, dates = self._columns(wanted), self.dates
        first = dates[0] if start is None else bound("start", start, self.frequency)
        last = dates[-1] if end is None else bound("end", end, self.frequency)
        rows = (dates >= first) & (dates <= last)
        yields = np.asarray(self.yields)[rows][:, columns]
        if np.isnan(yields).all():
            raise InputError(
                f"The date range from {first} to {last} is empty: it holds no yields at "
                f"{', '.join(map(to_label, wanted))}. The data run from {dates[0]} to {dates[-1]}."
            )
        series = {name: np.asarray(values)[rows] for name, values in self.series.items()}
        return self.with_rates(yields, wanted, start=dates[rows][0], series=series)

    def with_rates(self, rates: ArrayLike, maturities: Maturities, **changes: Any) -> "Panel":
        """Return a panel of other rates and maturities, with this one's dates, series and kind.

        ``changes`` may override ``frequency``, ``start``, ``series`` or ``kind``.
        """
        own: Any = {"frequency": self.frequency, "series": self.series, "kind": self.kind}
        panel = Panel(rates, maturities, **own | changes)
        return panel if "start" in changes else panel.starting_at(self.first_ordinal)

    def _columns(self, maturities: tuple[float, ...]) -> list[int]:
        if absent := [maturity for maturity in maturities if maturity not in self.maturities]:
            raise InputError(
                f"The data have no maturity {', '.join(map(to_label, absent))}. They have "
                f"{', '.join(map(to_label, self.maturities))}."
            )
        return [self.maturities.index(maturity) for maturity in maturities]


def has_values(tree: Any) -> bool:
    """Return whether every leaf is an array whose values can be read, unlike one within ``jit``."""
    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(
        eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def to_table(panel: Panel) -> Float[Array, "periods columns"]:
    """Return every value in one array: the yields, then the series in order of their names."""
    columns = [panel.yields, *(panel.series[name] for name in sorted(panel.series))]
    if has_values(columns):  # JAX would compile a program for each shape.
        return jax.device_put(np.column_stack(columns))
    return jnp.column_stack(columns)


def from_table(like: Panel, table: Float[Array, "periods columns"]) -> Panel:
    """Return the panel whose ``to_table`` is ``table``, with the dates and labels of ``like``."""
    count = len(like.maturities)
    series = {name: table[:, count + index] for index, name in enumerate(sorted(like.series))}
    return like.with_yields(table[:, :count]).with_series(series)


def _checked_series(series: Mapping[str, ArrayLike], periods: int) -> dict[str, Array]:
    arrays = {str(name): _to_array(values, f"Series {name}") for name, values in series.items()}
    for name, values in arrays.items():
        if values.shape != (periods,):
            raise InputError(f"Series {name} must have shape ({periods},), not {values.shape}.")
    return arrays


def _to_array(yields: Any, name: str = "yields") -> Array:
    if isinstance(yields, pd.DataFrame):
        raise InputError("Read a DataFrame with `read_yields`, which uses its dates and labels.")
    try:
        masked = isinstance(yields, np.ma.MaskedArray)
        values = yields.astype(float).filled(np.nan) if masked else yields
        if isinstance(values, np.ndarray) and values.dtype == float:  # Nothing is compiled.
            return jax.device_put(values.copy())
        return jnp.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None


def require_panel(data: Any) -> None:
    """Refuse anything but a panel."""
    if not isinstance(data, Panel):
        raise InputError(
            f"data must be a Panel, not {type(data).__name__}. Get one from `read_yields`, which "
            "takes a file or a DataFrame."
        )
