import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax import Plan
from tsm_jax.balance_sheet import schedules


def holdings(plan, month):
    """The amount held in a month, and its average years to maturity, bond by bond."""
    rows = plan.to_frame().query("month <= @month")
    left = rows["maturity"] - (month - rows["month"]) / 12
    amounts = rows["amount"] * (left > 1e-9)
    return amounts.sum(), (amounts * left).sum() / (amounts.sum() or 1)


@given(st.floats(1 / 12, 30), st.floats(1 / 12, 30))
def test_splitting_between_months_keeps_the_amount_and_its_duration(first, second):
    split = schedules.by_month([first, second], [1.0, 2.0])
    assert_allclose([split.sum(), split @ np.arange(len(split)) / 12], [3, first + 2 * second])


def test_purchases_are_even_and_are_replaced_until_a_date():
    plan = Plan.purchases(0.06, {1: 2, "2y": 1}, months=3, start=1, reinvest_until=30)
    totals = [holdings(plan, month)[0] for month in (0, 1, 3, 30, 55)]
    assert_allclose(totals, [0, 0.02, 0.06, 0.06, 0], atol=1e-15)
    assert_allclose(holdings(plan, 1)[1], 4 / 3)


def test_a_run_off_is_the_lesser_of_the_cap_and_what_matures():
    ladder = {1: 0.036, 3: 0.024}  # 0.3% of GDP a month for a year, and then 0.1%.
    with pytest.warns(tsm.DataWarning, match="of the caps' 0.048"):
        plan = Plan.run_off(ladder, 0.002, 24, reinvested_in=10)
    assert_allclose([holdings(plan, month)[0] for month in (12, 24)], [-0.024, -0.036])
    # What was above the cap comes back in the second year, if it bought one-year bonds.
    plan = Plan.run_off(ladder, 0.002, 24, reinvested_in=1, lasts_until=40)
    totals = [holdings(plan, month)[0] for month in (12, 24, 40, 52)]
    assert_allclose(totals, [-0.024, -0.048, -0.048, 0], atol=1e-15)


def test_a_shift_to_bills_leaves_the_debt_unchanged():
    plan = Plan.shift_to_bills(0.05, [2, 5], months=4)
    assert_allclose([holdings(plan, month)[0] for month in (0, 3, 25, 61, 70)], 0, atol=1e-15)
    bills = plan - Plan.purchases(0.05, [2, 5], months=4)
    assert_allclose(holdings(bills, 10), [-0.05, 0.25])


def test_a_decaying_position_keeps_its_maturity():
    plan = Plan.decaying(0.1, 5, decay=2.0)
    assert_allclose(holdings(plan, 12), [0.1 * np.exp(-2 * 12.5 / 12), 5], rtol=2e-3)


def test_a_plan_comes_back_from_its_table(tmp_path):
    plan = Plan.purchases(0.02, 5, months=4).revised(2) + Plan.guidance(-0.0025, 2, start=1)
    plan.to_frame().to_csv(tmp_path / "plan.csv")
    pd.testing.assert_frame_equal(tsm.read_plan(tmp_path / "plan.csv").to_frame(), plan.to_frame())
    assert_allclose(holdings(Plan.purchases(0.02, 5, months=4).revised(2), 4)[0], 0.01)


@pytest.mark.parametrize(
    ("text", "gdp"),
    [
        ("month,maturity,amount\n1,0.5,0.02\n", None),
        ("Amount;Month;Maturity\n2,0%;1;6m\n", None),
        ("month,maturity,amount,announced\n1,6m,600,\n", 30_000),
    ],
)
def test_tables_as_people_write_them(text, gdp, tmp_path):
    (tmp_path / "plan.csv").write_text(text)
    table = tsm.read_plan(tmp_path / "plan.csv", gdp=gdp).to_frame()
    assert_allclose(table, [[1, 0.5, 0.02, 0]])


def test_a_point_that_may_mark_thousands_is_not_guessed(tmp_path):
    (path := tmp_path / "plan.csv").write_text("month;maturity;amount\n0;10;900\n0;10;1.500\n")
    with pytest.raises(tsm.InputError, match="decimals or thousands"):
        tsm.read_plan(path, gdp=30_000)
    assert_allclose(tsm.read_plan(path, gdp=np.int64(30_000), decimal_mark="comma").amount[1], 0.05)


def test_a_revision_can_repeat_the_past_or_start_afresh():
    plan, longer = Plan.purchases(0.02, 5, months=4), Plan.purchases(0.03, 5, months=6)
    for to in (longer, Plan.purchases(0.02, 5, months=4, start=2)):
        assert_allclose(holdings(plan.revised(2, to), 8), holdings(longer, 8))
    assert_allclose(holdings(sum([plan, longer]), 8)[0], 0.05)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("month,maturity\n1,5\n", "lacks amount"),
        ("month,maturty,amount\n1,5,0.1\n", "Did you mean 'maturity'"),
        ("month,maturity,amount\n", "number of rows"),
        ("month,maturity,amount\n1,5,\n", "Line 2 .* an amount"),
        ("month,maturity,amount\n1,5,0.1\n2,0,0.1\n", "Line 3 .* a maturity"),
        ("month,maturity,amount\n2025-01,5,0.1\n", "counted from"),
        ("month,maturity,amount\n1.5,5,0.1\n", "whole number"),
        ("month,maturity,amount\n-1,5,0.1\n", "whole number"),
        ("month,maturity,amount\n1,120,0.1\n", "must be in years"),
        ("month,maturity,amount\n1,5,lots\n", "Line 2, column amount"),
        ("month,maturity,amount\n1,5,0.2%\n2,5,0.2\n", "mixes units"),
        ("month,maturity,amount\n1,10%,0.2\n", "column maturity"),
        ("month,maturity,amount,announced\n1,5,0.1,#REF!\n", "column announced"),
        ("month,maturity,amount,\n1,10,0,005\n", "without a name"),
        ("month,maturity,amount,announced\n1,5,0.1,3\n", "cannot be announced later"),
    ],
)
def test_a_bad_table_is_refused(text, cause, tmp_path):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(tsm.InputError, match=cause):
        tsm.read_plan(tmp_path / "plan.csv")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Plan.purchases(0.1, 5, months=0), "months must be from 1"),
        (lambda: Plan.purchases("a lot", 5), "numeric and finite"),
        (lambda: Plan.purchases(0.1, {5: -1}), "not negative"),
        (lambda: Plan.run_off([1, 2], 0.1, 12, reinvested_in=5), "A ladder maps"),
        (lambda: Plan.run_off({1: 0.1}, None, 6, reinvested_in=5, start=20), "nothing matures"),
        (lambda: Plan.run_off({1: 0.1}, 60, 6, reinvested_in=5), "the same units"),
        (lambda: Plan.guidance("-25bp", 12), "numeric and finite"),
        (lambda: (p := Plan.decaying(0.1, 5, decay=2)).revised(6, 2 * p), "cannot be revised"),
        (lambda: Plan.decaying(0.1, 5, decay=0), "positive number"),
        (lambda: Plan.guidance(0.01), "how long"),
        (lambda: Plan(0, 5, 0.1).announced_in(3), "cannot be announced later"),
        (lambda: Plan(0, 5, 0.1).revised(3), "Neither plan"),
        (lambda: Plan([0, 1], [5, 6, 7], 0.1), "one length"),
    ],
)
def test_a_bad_plan_is_refused(build, cause):
    with pytest.raises(tsm.InputError, match=cause):
        build()
