"""Titles that say that a curve holds something other than bond yields."""

import pytest
from numpy.testing import assert_allclose

from tsm_jax.data.reader import read_table

TABLE = "date,5y,10y\n2001-01,2.1,2.2\n"


@pytest.mark.parametrize(
    "text",
    [
        "Break-even inflation rates\n" + TABLE,
        "Yield spreads over Bunds\n" + TABLE,
        "Spread between Italy and Germany\n" + TABLE,
        "Term premia\n" + TABLE,
        "Implied inflation\ndate,spot 5y,spot 10y\n2001-01,2.1,2.2\n",
        "date,tenor,spread\n2001-01,5y,2.1\n2001-01,10y,2.2\n",
    ],
)
def test_other_figures_are_marked_unless_the_user_overrules(reading, text):
    read = reading(text)
    assert read.kind == "other"
    assert "--kind" in " ".join(read.notices)
    assert_allclose(read.panel.yields, [[0.021, 0.022]])
    assert reading(text, kind="zero").kind == "zero"


@pytest.mark.parametrize(
    ("text", "doubted"),
    [
        ("Inflation-linked spot curve\n" + TABLE, False),
        ("Inflation data\ndate,5y,10y,inflation\n2001-01,2.1,2.2,3\n", False),
        ("Name,Medium,Long,CPI inflation\ndate,5y,10y,cpi\n2001-01,2.1,2.2,3\n", False),
        ("Zero-coupon yields and term premia\n" + TABLE, True),
        (TABLE + "Note: not adjusted for inflation\n", True),
    ],
)
def test_a_passing_mention_leaves_them_yields(reading, text, doubted):
    read = reading(text)
    assert (read.kind, "may not be bond yields" in " ".join(read.notices)) == ("zero", doubted)


def test_the_names_of_files_and_sheets_count(reading, tmp_path):
    (tmp_path / "swap_spreads.csv").write_text(TABLE)
    assert read_table(tmp_path / "swap_spreads.csv").kind == "other"
    rows = [line.split(",") for line in TABLE.split()]
    assert reading({"inflation": rows, "nominal": rows}).sheet == "nominal"
