"""Each mistake's message names its place, its cause and its fix."""

import numpy as np
import pytest
from formula_variables import GAIN, VARIABLES

from prefect_uq.errors import InputError
from prefect_uq.formulas import Condition, Formula, Variable

# A condition, then what its message must say.
MISTAKES = [
    (" ", "is empty"),
    ("a ^ 2 > 1", "'^' at character 3", "Write **"),
    ("a > 1 && b > 1", "'&&' at character 7", "Write and"),
    ("a > 1 || b > 1", "Write or"),
    ("a = 1", "'=' at character 3", "Write =="),
    ("a => 1", "Write >="),
    ("a ≤ 1", "Write <="),
    ("a > −1", "minus sign"),
    ("a > 5%", "'%' at character 6", "0.05"),
    ("a > 1 MPa", "'MPa' at character 7 follows '1'", "no unit"),
    ("2a > 1", "Write * to multiply"),
    ("2(a + 1) > 1", "'(' at character 2", "* to multiply"),
    ("a > 1 AND b > 1", "'AND' at character 7", "Write and in small letters"),
    ("NOT a > 1", "Write not in small letters"),
    ("NOT(a > 1)", "Write not in small letters"),
    ("peak stress > 1", "'stress' at character 6", "backticks"),
    ("peak > 1", "Did you mean `peak stress`, in backticks?"),
    ('"peak stress" > 1', "names no input or output", "backticks"),
    ('kind in ["oak"]', "'in' at character 6", "Compare with =="),
    ("a if b > 1 else 2", "There is no if"),
    ("a > 1,000", "'000' at character 7 follows a comma"),
    ("max(a, 1,000) > 1", "follows a comma"),
    ("a > 1,5", "',' at character 6", "0.5"),
    ("a > 1e999", "too large"),
    ("(a > 1", "'(' at character 1 is never closed"),
    ("gain[0) > 1", "')' at character 7 closes no bracket"),
    ('kind == "oak', "at character 9 is never closed"),
    ("`` > 1", "empty name"),
    ("a > ", "ends with '>' at character 3"),
    ("a > 1 and < 2", "missing before '<' at character 11"),
    ("a > not b", "cannot be read from 'not' at character 5"),
    ("a $ b", "'$' at character 3", "backticks"),
    ("a - 1", "'a - 1' is a number, but a condition is needed"),
    ('kind == "oak" or "steel"', "'\"steel\"' is text, but a condition is needed"),
    ("(a > 1) + 1 > 1", "'a > 1' is a condition, but a number is needed"),
    ("a + '1' > 1", "is text, but a number is needed"),
    ("ln(a) > 1", "'ln' at character 1 is not a function", "Write log"),
    ("np.sqrt(a) > 1", "Did you mean 'sqrt'?"),
    ("gain(0) > 1", "square brackets"),
    ("log(a, 10) > 1", "takes 1 argument, but has 2"),
    ("gian < 1", "'gian' is not an input, an output or a dimension", "Did you mean 'gain'?"),
    ("sqrt > 1", "write sqrt(...)"),
    ("coated == True", "write true"),
    ('kind == "stel"', "\"stel\" is not a category of 'kind'", 'Did you mean "steel"?'),
    ("kind == 1", 'The categories are: "steel", "oak"'),
    ("kind == oak", "needs quotes", 'Write "oak"'),
    ('mesh == "2"', "Did you mean 2?"),
    ("mesh != 3", "The categories are: 1, 2, 4"),
    ('kind > "oak"', "'kind' is text", "== or !="),
    ("kind == -a", "'kind' is text"),
    ('a == "oak"', "compares a number with text"),
    ("a[0] > 1", "'a' has no elements"),
    ("gain[0, 1] > 1", "'gain' has 1 dimension"),
    ("gain[1000] > 1", "go from 0 to 3", "a condition on 'frequency'"),
    ("gain[1:1000] > 1", "out of range"),
    ("gain[2:2] > 1", "selects no element"),
    ("gain[::0] > 1", "step of 0"),
    ("gain[0.5] > 1", "'0.5' is not a position"),
    ('gain["J3"] > 1', "needs labels or dates"),
    ('depth["j3"] > 1', 'Did you mean "J3"?'),
    ('depth > 1 and node != "j3"', 'Did you mean "J3"?'),
    ("max(gain[frequency < 5]) > 1", "'frequency < 5' selects no element", "from 10 to 10000"),
    ("gain > 1 and 200 < frequency < 300", "'frequency > 200 and frequency < 300' selects no"),
    ('flow > 1 and day > "2021-01-01"', "from 2020-06-01 to 2020-06-03"),
    ('flow["0001-01-01"] > 1', "selects no element"),
    ('flow > 1 and day > "1 June"', "is not a date"),
    ("flow > 1 and day > 2020-06-01", "Write a date in quotes"),
    ("flow * day > 1", "'day' holds dates"),
    ("gain[phase > 0] > 1", "only the array's coordinates (frequency)", "'phase'"),
    ("gain[frequency < max(frequency[frequency < 500])] > 1", "a mask within a mask"),
    ("field[x < frequency] > 1", "several dimensions"),
    ("field[x < 2, x > 0] > 1", "two masks on 'x'"),
    ("gain > 1 or frequency < 100", "a test of 'frequency' selects no array's elements"),
    ("flow > 1 and frequency < 100", "the same in every run"),
    ("all(gain > 1 and frequency < 100)", "all(y[t < 5] > 1)"),
    ("frequency > 50 and (gain > 1 or frequency > 500)", "the coordinates alone decide"),
    ("plain > 1 and plain_0 < 2", "'plain_0' has no coordinates"),
    ("flow > depth", "different dimensions (day, node)"),
    ("gain[1:] > gain", "3 elements along 'frequency' with 4"),
    ("gain[:2] > 1 and gain[2:] < 1", "different parts of 'frequency'", "any(...)"),
    (" or ".join(f"a > {k}" for k in range(33)), "33 comparisons, and the limit is 32"),
    ("a > 1" + " " * 10_000, "10,005 characters, and the limit is 10,000"),
    ("-" * 51 + "a > 1", "more than 50 levels"),
    ("-" * 9000 + "a > 1", "more than 50 levels"),
    ("(" * 4000 + "a" + ")" * 4000 + " > 1", "more than 50 levels"),
    ("a" + "**a" * 3000 + " > 1", "more than 50 levels"),
    ("gain" + "[:]" * 3000 + " > 1", "more than 50 levels"),
]


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: mistake[0][:40])
def test_a_mistake_is_explained(mistake):
    with pytest.raises(InputError) as refusal:
        Condition.parse(mistake[0]).split(VARIABLES)
    for words in mistake[1:]:
        assert words in str(refusal.value)


def test_a_condition_is_not_a_number():
    with pytest.raises(InputError, match="'a > 1' is a condition, but a number is needed"):
        Formula.parse("a > 1")


def test_a_dimension_must_mean_one_thing():
    other = Variable(GAIN, ("frequency",), {"frequency": np.arange(4.0)})
    with pytest.raises(InputError, match="coordinates along 'frequency' differ"):
        Condition.parse("gain > other").split(VARIABLES | {"other": other})
    masked = Condition.parse("gain > 1 and frequency < 100")
    assert masked.split(VARIABLES | {"other": other}).margin(VARIABLES).tolist() == [-1, -5, 0]
    with pytest.raises(InputError, match="both a dimension of 'gain' and an input or output"):
        masked.split(VARIABLES | {"frequency": VARIABLES["a"]})
