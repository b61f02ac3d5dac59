"""A plan: trades by month and maturity, guidance on the short rate, and when each is announced."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from tsm_jax.balance_sheet import schedules
from tsm_jax.data.maturities import LONGEST
from tsm_jax.errors import InputError, require_count
from tsm_jax.numerics.status import is_concrete

LAST_MONTH = 1200
MOST_ROWS = 500_000
_MOST_ANNOUNCEMENTS = 24


class Plan(eqx.Module):
    """What an official investor will trade, and what it says of the short rate.

    A plan is a change from what markets expected before it. Months count from 0, the month of the
    first announcement. Amounts are shares of GDP, so 1% is 0.01, and purchases are positive. The
    bonds are zero-coupon, and are held until they mature or a later row sells them.

    Build a plan with the class methods, or read one with ``read_plan``. Plans can be added,
    subtracted, and multiplied or divided by a number. Amounts may be traced by JAX, but months,
    maturities, caps and rates of decay may not. So a plan in
    currency becomes one in shares as ``plan / gdp``. A plan can have 500,000 rows, months up to
    1,200, and 24 dates of announcement.

    Attributes:
        month: The month of each row.
        maturity: Its bond's years to maturity in that month. Zero marks a row of guidance.
        amount: The amount bought, or for guidance the change in that month's short rate.
        announced: The month in which markets learn of the row.

    Examples:
        ```python
        import tsm_jax as tsm

        plan = tsm.Plan.purchases(0.04, [5, 7, 10], months=8) + tsm.Plan.guidance(-0.0025, 12)
        print(plan.to_frame().head())
        ```
    """

    month: Int[np.ndarray, " rows"]
    maturity: Float[np.ndarray, " rows"]
    amount: Float[Array, " rows"]
    announced: Int[np.ndarray, " rows"]
    # These fix the shapes of a compiled program.
    end: int = eqx.field(static=True, repr=False)
    longest: float = eqx.field(static=True, repr=False)
    announcements: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, month: ArrayLike, maturity: ArrayLike, amount: ArrayLike, announced: ArrayLike = 0
    ) -> None:
        try:
            given = [np.asarray(each, float) for each in (month, maturity, announced)]
            amounts = jnp.asarray(amount if not is_concrete(amount) else np.asarray(amount, float))
            shape = np.broadcast_shapes((1,), amounts.shape, *(each.shape for each in given))
        except (TypeError, ValueError) as error:
            raise InputError(f"A plan needs columns of numbers of one length. {error}") from None
        require_count("The number of rows in a plan", math.prod(shape), 1, MOST_ROWS)
        months, years, known = (np.broadcast_to(each, shape).ravel() for each in given)
        _check_rows(months, years, known)
        if is_concrete(amounts) and not np.isfinite(amounts).all():
            raise InputError("Every amount in a plan must be a finite number.")
        self.month, self.announced = months.astype(int), known.astype(int)
        self.maturity, self.amount = years, jnp.broadcast_to(amounts, shape).ravel()
        self.end = int(np.ceil(months + np.maximum(12 * years, 1) - 1e-9).max())
        self.longest = float(years.max())
        self.announcements = tuple(map(int, np.unique(known)))
        require_count("The dates of announcement", len(self.announcements), 1, _MOST_ANNOUNCEMENTS)

    @classmethod
    def purchases(
        cls,
        amount: ArrayLike,
        maturities: Any,
        *,
        months: int = 1,
        start: int = 0,
        reinvest_until: int = 0,
    ) -> Self:
        """Return purchases in equal monthly steps. A negative amount gives sales.

        Args:
            amount: The total, as a share of GDP.
            maturities: Years or labels, which get equal amounts, or a dictionary of weights.
            months: The number of months with purchases.
            start: The first of those months.
            reinvest_until: The last month in which maturing bonds are replaced, in the same mix.
        """
        require_count("reinvest_until", reinvest_until, 0, LAST_MONTH)
        flows, mix = _evenly(start, months), schedules.shares(maturities)
        return cls._of(schedules.with_reinvestment(flows, mix, reinvest_until)) * amount

    @classmethod
    def run_off(
        cls,
        ladder: Any,
        cap: float | None,
        months: int,
        *,
        reinvested_in: Any,
        start: int = 1,
        lasts_until: int = 0,
    ) -> Self:
        """Return a run-off, in which maturing bonds are not replaced, up to a cap in each month.

        Markets had expected every bond to be replaced. So the plan's trades are the purchases that
        no longer happen. A ``DataWarning`` says if too little matures to reach the caps.

        Args:
            ladder: The holdings in month 0, as a dictionary or Series from years to maturity to
                amounts. Each amount matures evenly over the months since the maturity before it.
            cap: The most that runs off in one month, in the ladder's units, or None for no cap.
            months: The number of months of run-off.
            reinvested_in: The maturities that replace maturing bonds, as for ``purchases``.
            start: The first month of run-off.
            lasts_until: The last month for which holdings stay lower by the whole run-off, if that
                is after its end. The gap then closes as the forgone bonds would have matured.
        """
        require_count("lasts_until", lasts_until, 0, LAST_MONTH)
        require_count("start", start, 1, LAST_MONTH)
        last, mix = len(_evenly(start, months)) - 1, schedules.shares(reinvested_in)
        redeemed = schedules.redemptions(schedules.maturing(ladder), cap, start, last, mix)
        return cls._of(schedules.with_reinvestment(-redeemed, mix, max(last, lasts_until)))

    @classmethod
    def shift_to_bills(
        cls,
        amount: ArrayLike,
        maturities: Any,
        *,
        months: int = 1,
        start: int = 0,
        bill: float | str = "3m",
    ) -> Self:
        """Return the issue of bills in place of bonds, which is like buying those bonds.

        The bills are rolled over until the bonds would have matured. ``bill`` is their maturity,
        and the other arguments are those of ``purchases``.
        """
        bonds = np.outer(_evenly(start, months), schedules.shares(maturities))
        bills = schedules.rolled(schedules.held(bonds), schedules.shares(bill))
        return (cls._of(bonds) - cls._of(bills)) * amount

    @classmethod
    def decaying(cls, amount: ArrayLike, maturities: Any, *, decay: float, start: int = 0) -> Self:
        """Return a position at constant maturities of ``amount × exp(−decay t)``, for t in years.

        This is the purchase of Vayanos and Vila (2021). What is left in month 1,200 is sold.
        """
        require_count("start", start, 0, LAST_MONTH - 1)
        position = np.pad(schedules.fading(decay, LAST_MONTH - start), (start, 0))
        return cls._of(schedules.rolled(position, schedules.shares(maturities))) * amount

    @classmethod
    def guidance(
        cls, change: ArrayLike, months: int = 0, *, decay: float | None = None, start: int = 0
    ) -> Self:
        """Return a change in the expected path of the short rate, in decimals a year.

        Args:
            change: One change that lasts for ``months``, or a change for each month.
            months: The number of months, if ``change`` is one number.
            decay: If given, the last change then fades at this rate a year. Otherwise it ends.
            start: The first month with a change.
        """
        require_count("start", start, 0, LAST_MONTH - 1)
        require_count("months", months, 0, LAST_MONTH)
        path = change = _numbers("change", change)
        if not change.size or (change.ndim and months):
            raise InputError("Give one change with its months, or else a change for each month.")
        if not change.ndim:
            path, change = jnp.repeat(change, months), change[None]
        if decay is not None:
            left = max(LAST_MONTH - start - len(path), 0)
            path = jnp.append(path, change[-1] * schedules.fading(decay, left))
        if not len(path):
            raise InputError("Say how long the guidance lasts: give months, or decay.")
        return cls(start + np.arange(len(path)), 0, path)

    def announced_in(self, month: int) -> Self:
        """Return the same plan, with markets learning of it no earlier than this month."""
        require_count("month", month, 0, LAST_MONTH)
        announced = np.maximum(np.asarray(self.announced), month)
        return type(self)(self.month, self.maturity, self.amount, announced)

    def revised(self, month: int, to: "Plan | None" = None) -> Self:
        """Return this plan with its rows from ``month`` on replaced, to the markets' surprise.

        Bonds that were already bought are held to maturity. The later rows that go include any that
        reinvest or roll over, unless ``to`` has them too. To enlarge a plan instead, add another:
        ``plan + more.announced_in(month)``.

        Args:
            month: The month of the surprise.
            to: The new plan, with its months counted from the same month 0. Before ``month``, it
                must have this plan's rows or none. By default the rest of the plan is cancelled.
        """
        require_count("month", month, 0, LAST_MONTH)
        if not isinstance(to, Plan | None):
            raise InputError(f"A plan can be revised only to a Plan, not {type(to).__name__}.")
        change = -self if to is None else to - self
        if to is not None and np.min(to.month) < month and is_concrete(change):
            rows = pd.DataFrame(np.column_stack(change._columns)).loc[lambda row: row[0] < month]
            if rows.groupby([0, 1])[2].sum().abs().max() > 1e-9 * np.abs(change.amount).max():
                raise InputError(
                    f"The new plan differs from the old one before month {month}, and the past "
                    f"cannot be revised. Give it start={month}, or the same earlier rows."
                )
        if not len(later := np.flatnonzero(np.asarray(change.month) >= month)):
            raise InputError(f"Neither plan has a row in month {month} or later.")
        news = type(self)(*(column[later] for column in change._columns))
        return self + news.announced_in(month)

    def to_frame(self) -> pd.DataFrame:
        """Return the rows, as a table that ``read_plan`` and ``tsm policy`` read.

        Its columns are ``month``, ``maturity`` in years, ``amount``, ``short_rate`` for guidance,
        and ``announced``. A cell that does not apply to its row is missing.
        """
        month, maturity, amount, announced = map(np.asarray, self._columns)
        trades = np.where(maturity > 0, [maturity, amount], np.nan)
        columns = {"month": month, "maturity": trades[0], "amount": trades[1]}
        columns |= {"short_rate": np.where(maturity > 0, np.nan, amount), "announced": announced}
        table = pd.DataFrame(columns).dropna(axis=1, how="all")
        return table.sort_values(["announced", "month"], kind="stable", ignore_index=True)

    def __add__(self, other: "Plan") -> Self:
        if not isinstance(other, Plan):
            return NotImplemented
        if not is_concrete((self.month, other.month)):
            raise InputError("Combine plans before passing them to jit, or build them inside it.")
        pairs = zip(self._columns, other._columns, strict=True)
        return type(self)(*((np if is_concrete(pair) else jnp).hstack(pair) for pair in pairs))

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For ``sum``.

    def __mul__(self, factor: ArrayLike) -> Self:
        if (factor := _numbers("The size of a plan", factor)).ndim:
            raise InputError(f"The size of a plan must be one number, not {factor.size}.")
        return eqx.tree_at(lambda plan: plan.amount, self, self.amount * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self * (1 / _numbers("The divisor of a plan", divisor))

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: "Plan") -> Self:
        return self + -other if isinstance(other, Plan) else NotImplemented

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.month, self.maturity, self.amount, self.announced

    @classmethod
    def _of(cls, schedule: schedules.Schedule) -> Self:
        if not schedule.any():
            raise InputError("This plan has no trades: nothing matures in its months.")
        months, lives = np.nonzero(schedule)
        return cls(months, lives / 12, schedule[months, lives])


def _numbers(name: str, given: Any) -> Array:
    if is_concrete(given):
        given = np.asarray(given)
        if given.dtype.kind not in "fiu" or not np.isfinite(given).all():
            raise InputError(f"{name} must be numeric and finite, not {given.tolist()!r:.60}.")
    return jnp.asarray(given, float)


def _evenly(start: int, months: int) -> np.ndarray:
    require_count("start", start, 0, LAST_MONTH)
    require_count("months", months, 1, LAST_MONTH + 1 - start)
    return np.pad(np.full(months, 1 / months), (start, 0))


def _check_rows(month: np.ndarray, maturity: np.ndarray, announced: np.ndarray) -> None:
    for name, values in {"month": month, "announced": announced}.items():
        if (wrong := ~np.isin(values, np.arange(LAST_MONTH + 1))).any():
            raise InputError(
                f"{name} must be a whole number from 0 to {LAST_MONTH:,}, counted from the first "
                f"announcement, not {values[wrong][0]:g}."
            )
    if (wrong := ~((maturity == 0) | ((maturity > 0.083) & (maturity <= LONGEST)))).any():
        raise InputError(
            f"A maturity must be in years, from one month to {LONGEST:g} years, not "
            f"{maturity[wrong][0]:g}."
        )
    if (early := month < announced).any():
        raise InputError(
            f"A row of month {month[early][0]:g} cannot be announced later, in month "
            f"{announced[early][0]:g}. Start the plan later, or announce it earlier."
        )
