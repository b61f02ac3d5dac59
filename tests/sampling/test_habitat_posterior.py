import pandas as pd
import pytest

from experiments.habitat_calibration import replicate, uniformity

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("habitat_fit")]


def test_a_small_simulation_based_calibration():
    ranks = pd.DataFrame(map(replicate, range(12))).drop(columns="divergences")
    table = uniformity(ranks)
    assert table["p_value"].min() > 0.05 / len(table)
    assert 0.65 < table["coverage_80"].mean() < 0.95
