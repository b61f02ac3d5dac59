import pytest

from tsm_jax.cli.options import FitOptions
from tsm_jax.cli.parsing import file_and_columns, names


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["C[1,0],rho"], ["C[1,0]", "rho"]),
        (["rho, C[1, 0],C[0,1]", "q[2]"], ["rho", "C[1, 0]", "C[0,1]", "q[2]"]),
        (["a,,b,"], ["a", "b"]),
        (None, []),
    ],
)
def test_names_are_split_at_commas_outside_brackets(given, expected):
    assert names(given) == expected
    keywords = FitOptions(fix=given, free=given).keywords()
    assert keywords["fixed"] == keywords["free"] == expected


def test_columns_follow_the_last_colon_of_a_file_that_exists(tmp_path):
    (path := tmp_path / "survey.csv").touch()
    assert file_and_columns(f"{path}:A,B") == (str(path), "A,B")
    assert file_and_columns(f"{path}:") == file_and_columns(str(path)) == (str(path), None)
    assert file_and_columns("absent.csv:A") == ("absent.csv:A", None)
