"""What the package maketables reads from a summary."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from samples import by_formula, sample


def test_the_table_holds_the_tests_that_the_summary_shows():
    fit = by_formula(sample(), "y ~ x + g")
    summary = fit.summary(infer="full", adjust="none", level=0.9)
    table = summary.__maketables_coef_table__
    tests = fit.infer("full", adjust="none", level=0.9)
    assert list(table.index) == list(tests.index)
    assert_allclose(table[["b", "se", "p", "ci90l", "ci90u"]], tests[["estimate", "se", "p_value", "lower", "upper"]])
    assert summary.__maketables_depvar__ == "y"
    shown = [summary.__maketables_stat__(key) for key in summary.__maketables_default_stat_keys__]
    assert shown == [90, "full model", "none"]
    assert summary.__maketables_stat__("unknown") is None


def test_penalised_estimates_get_no_standard_errors_or_stars():
    fit = by_formula(sample(), "y ~ x + g")
    table = fit.summary().__maketables_coef_table__
    assert_allclose(table.b, fit.params)
    assert table[["se", "p"]].isna().all(axis=None)


def test_a_ratio_has_its_standard_error_in_its_own_units():
    fit = by_formula(sample(), "b ~ y + x", family="binomial")
    logs, ratios = (fit.summary("full", exponentiate=flag).__maketables_coef_table__ for flag in (False, True))
    assert_allclose(ratios.se, np.exp(logs.b) * logs.se)
    assert_allclose(ratios[["t", "p"]], logs[["t", "p"]])


def test_each_class_has_a_row_of_its_own():
    data = sample().assign(y=lambda data: pd.qcut(data.y, 3, ["low", "middle", "high"]))
    table = by_formula(data, "y ~ x", family="multinomial").summary("full").__maketables_coef_table__
    assert list(table.index) == ["x (low)", "x (middle)", "x (high)"]
