"""Formulas that give numbers."""

import numpy as np
import pytest
from formula_variables import FREQUENCY, GAIN, LEVELS, VARIABLES

from prefect_uq import limits
from prefect_uq.errors import InputError
from prefect_uq.formulas import Formula, Variable

FIELD = VARIABLES["field"].values
B = VARIABLES["b"].values


@pytest.mark.parametrize(
    ("text", "expected", "dims"),
    [
        ("-2 ** 2 + 2 ** -1 + 2 ** 3 ** 2", [508.5] * 3, ()),
        ("1_000 + .5 + 2. + 1E-1 + 007", [1009.6] * 3, ()),
        ("cos(pi) *\n\tfixed", [-2] * 3, ()),
        ("9 ** 9 ** 9", [np.inf] * 3, ()),
        ("sqrt(b - 3) / (b - 5)", [np.nan, 0, np.inf], ()),
        ("max(gain, b, 2)", np.maximum(GAIN, np.maximum(B, 2)[:, None]), ("frequency",)),
        ("mean(gain) + sum(field)", GAIN.mean(axis=1) + FIELD.sum(axis=(1, 2)), ()),
        ("gain * log10(frequency)", GAIN * [1, 2, 3, 4], ("frequency",)),
        ("gain - field", GAIN[:, None] - FIELD, ("x", "frequency")),
        ("field[1]", FIELD[:, 1], ("frequency",)),
        ("field[:, -1]", FIELD[:, :, -1], ("x",)),
        ("field[0, x > 0]", FIELD[:, 1:, 0], ("x",)),
        ("(2 * gain)[1:][frequency < 5000][::-1]", 2 * GAIN[:, [2, 1]], ("frequency",)),
        ('flow[day > "2020-06-01T01:00+02:00"]', LEVELS, ("day",)),
        ("mesh + coated", [2, 2, 5], ()),
    ],
)
def test_values(text, expected, dims):
    result = Formula.parse(text).evaluate(VARIABLES)
    np.testing.assert_allclose(result.values, np.array(expected, float), strict=True)
    assert result.dims == dims


def test_a_part_keeps_its_coordinates():
    result = Formula.parse("gain[frequency > 50] + 1").evaluate(VARIABLES)
    assert result.coordinates["frequency"].tolist() == FREQUENCY[1:].tolist()


def test_names_are_taken_letter_for_letter():
    micro, mu = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
    bare = ["body.mass", "node.1", "lambda", "yield", "in", "None", "max", micro, mu, "温度", "गति"]
    odd = ["peak stress", "a-b", "and", "pi", "1st", "a`b", 'say "x"', "σ²"]
    spellings = {name: name for name in bare} | {n: f"`{n.replace('`', '``')}`" for n in odd}
    variables = {name: Variable(np.array([float(k)])) for k, name in enumerate(spellings)}
    for k, (name, spelling) in enumerate(spellings.items()):
        formula = Formula.parse(f"2*{spelling}+1")
        assert (formula.names, formula.evaluate(variables).values) == ({name}, [2 * k + 1])
    with pytest.raises(InputError, match="'pi' is both a constant and a name"):
        Formula.parse("2 * pi").evaluate(variables)


def test_a_sum_of_every_input_is_not_too_deep():
    variables = {f"input_number_{k}": Variable(np.ones(2)) for k in range(limits.INPUTS)}
    text = " + ".join(f"2 * {name} ** 2" for name in variables)
    assert Formula.parse(text).evaluate(variables).values.tolist() == [400, 400]
