import numpy as np
import openpyxl
import pandas as pd
import pytest

import tsm_jax as tsm

TABLE = pd.DataFrame(
    [[0.01, 0.02, 0.03, np.nan], [0.05, 0.06, 0.07, 0.08]],
    pd.period_range("2001-01", periods=2, freq="M", name="date"),
    pd.MultiIndex.from_product([["fitted", "b"], [10.0, "18m6m"]], names=["part", "maturity"]),
)
READERS = {
    "csv": pd.read_csv,
    "xlsx": lambda path: pd.read_excel(path, engine="openpyxl"),
    "parquet": pd.read_parquet,
}


@pytest.mark.parametrize("suffix", READERS)
def test_files_have_one_header_row_that_states_the_units(suffix, tmp_path):
    path = tmp_path / f"parts.{suffix}"
    for _ in range(2):  # The same table gives the same file, so this is no overwriting.
        tsm.write_tidy(tsm.tidy_rates(TABLE), path)
    expected = {
        "date": ["2001-01", "2001-01", "2001-02", "2001-02"],
        "rate": ["10y", "18m6m"] * 2,
        "start_years": [0, 1.5] * 2,
        "maturity_years": [10, 2] * 2,
        "fitted_percent": [1, 2, 5, 6],
        "b_percent": [3, np.nan, 7, 8],
    }
    pd.testing.assert_frame_equal(READERS[suffix](path), pd.DataFrame(expected), check_dtype=False)
    with pytest.raises(tsm.InputError, match="already exists"):
        tsm.write_tidy(tsm.tidy_rates(2 * TABLE), path)


def test_text_never_becomes_a_formula(tmp_path):
    table = pd.DataFrame({"=A1": ["=1+1", "{=2}", "https://example.org"], "x": [-1.0, 2, 3]})
    tsm.write_tidy(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split()[:2] == ["'=A1,x", "'=1+1,-1.0"]
    tsm.write_tidy(table, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    found = [(cell.value, cell.data_type, cell.hyperlink) for cell in cells]
    assert found == [(text, "s", None) for text in ["=A1", *table["=A1"]]]


def test_what_would_be_lost_is_refused(tmp_path):
    for table, name, message in [
        (TABLE, "t.csv", "one header row"),
        (TABLE["fitted"], "t.csv", "no labels in its index"),
        (tsm.tidy_rates(TABLE), "t.txt", "must end in"),
        (pd.DataFrame({"x": np.zeros(2**20)}), "t.xlsx", "A sheet holds 1,048,575 rows"),
    ]:
        with pytest.raises(tsm.InputError, match=message):
            tsm.write_tidy(table, tmp_path / name)
    assert not list(tmp_path.iterdir())
