"""Mistakes with cases and distributions whose messages must name the way that works."""

import pytest
from case_studies import TWO_CASES, with_cases
from helpers import cube

from prefect_uq import InputError
from prefect_uq.study.model import inputs_of


def with_input(**spec):
    return {"inputs": cube() | {"c": spec}}


def with_limit(**limit):
    return {"probabilities": {"p": limit}}


@pytest.mark.parametrize(
    ("tables", "fix"),
    [
        (with_limit(output="y", above="T"), 'when = "y > T"'),
        (with_limit(output="y", below="2 * T"), 'when = "y < 2 * T"'),
        (with_limit(output="y", above=1, case="hot"), "To limit one case alone"),
        (with_limit(when='y > 1 and case == "hot"'), "To limit one case alone"),
        (with_input(distribution="weibull", shape=2, scale=1, loc=3), '"weibull_min"'),
        (with_input(distribution="normal", mean=10, cov=15), "Write 15% as 0.15"),
        (with_input(distribution="lognormal", mean=10, cov=7), "give std = 70"),
        (with_input(formula="a % 2"), "a - b * floor(a / b)"),
        (with_input(formula="a * 5% + b"), "percentage"),
        ({"cases": {"p": {"T": "2*a"}, "q": {"T": "3*a"}}}, 'formula = "k * a"'),
        ({"cases": {"T": [1, 2, 3]}}, "cold = { T = 280 }"),
    ],
)
def test_the_message_has_the_fix(tables, fix):
    with pytest.raises(InputError) as refusal:
        with_cases(**{"cases": TWO_CASES} | tables)
    assert fix in str(refusal.value)


def test_a_label_that_resembles_a_formula_is_text():
    assert with_cases({"p": {"side": "a"}, "q": {"side": "a-b"}, "r": {"side": "n/a"}}).cases


@pytest.mark.filterwarnings("error")
def test_a_pert_input_has_its_ends_without_a_warning():
    study = with_cases(**with_input(distribution="pert", low=0.95, mode=1, high=1.08))
    assert inputs_of(study).space.scaling(2).ends == pytest.approx([0.95, 1.08])
