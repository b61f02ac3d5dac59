"""The papers' numbers obey identities that a slip in copying them would break."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.replication.bansal_shaliastovich import printed as long_run_risks
from tsm_jax.replication.barillas_nimark import printed as speculation
from tsm_jax.replication.kaminska_zinna import printed as habitat


def test_the_feds_total_effect_is_the_sum_of_its_parts():
    effects = habitat.EFFECTS.xs
    assert_allclose(effects("Fed share") + effects("maturity"), effects("Fed total"), atol=0.11)


def test_effects_are_proportional_to_one_loading_but_for_the_misprint():
    table = habitat.EFFECTS.unstack("maturity")
    shape = table.loc["Fed share", "QE"]
    misses = (table - np.outer(table["5y"], shape / shape["5y"])).stack()
    assert list(misses[misses.abs() > 0.15].index) == [("foreign share", "2001-08", "10y")]
    assert round(-80.8 - misses["foreign share", "2001-08", "10y"]) == -90


def test_the_principal_components_are_orthonormal():
    loadings = habitat.TABLE_1_COMPONENTS.unstack()[list(habitat.LABELS)]
    assert_allclose(loadings @ loadings.T, np.eye(4), atol=0.02)


def test_each_estimate_lies_in_its_interval():
    table = habitat.TABLE_2
    means = table["scale"] * pd.Series(tsm.Habitat.paper().params)[table.index].astype(float)
    assert means.between(table["lower"], table["upper"]).all()
    assert habitat.TABLE_3["mean"].between(habitat.TABLE_3["lower"], habitat.TABLE_3["upper"]).all()
    params, outside = tsm.Speculation.paper().params, []
    for label, (lower, upper) in speculation.TABLE_1_INTERVALS.items():
        name, _, place = label.rstrip("]").partition("[")
        mode = np.asarray(params[name])[tuple(int(i) for i in place.split(",") if i)]
        outside += [] if lower <= mode <= upper else [label]
    assert outside == ["C[2,0]"]


def test_the_tables_that_repeat_a_regression_agree():
    bottom = long_run_risks.TABLE_7_BOTTOM
    for country, table in {"US": long_run_risks.TABLE_1, "UK": long_run_risks.TABLE_2}.items():
        fits = table["estimate"].xs(long_run_risks.SINGLE_FACTOR).xs("R2")
        assert_allclose(fits, bottom.xs(country).xs("CP R2"))
    assert_allclose(long_run_risks.TABLE_6_DATA[bottom.xs("US").index], bottom.xs("US"))
    for table in (long_run_risks.TABLE_6_DATA, long_run_risks.TABLE_6_MODEL):
        assert_allclose(table.xs("CP slope").mean(), 1, atol=0.005)
