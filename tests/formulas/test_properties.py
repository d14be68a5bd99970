"""Seeded random formulas, against NumPy and against conditions that are worked out directly."""

import operator
import random
import re
import warnings

import numpy as np
import pytest
from formula_variables import VARIABLES

from prefect_uq.errors import InputError
from prefect_uq.formulas import AnyOf, Comparison, Condition, Formula, Variable, functions

# Small whole numbers make many ties, which tell < from <=.
RNG = np.random.default_rng(0)
TIME = np.arange(5.0)
NUMBERS = {name: RNG.integers(-3, 4, (60, 1)).astype(float) for name in "abc"}
CURVES = {name: RNG.integers(-3, 4, (60, 5)).astype(float) for name in "uv"}
RUNS = {name: Variable(values[:, 0]) for name, values in NUMBERS.items()} | {
    name: Variable(values, ("t",), {"t": TIME}) for name, values in CURVES.items()
}
ORDERS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": np.power,
}


def random_number(rng, depth, names, signs=tuple(ARITHMETIC), of_one=tuple(functions.OF_ONE)):
    """Return a formula and its values, which have 5 columns for a curve and otherwise 1."""
    if depth == 0 or rng.random() < 0.15:
        if rng.random() < 0.25:
            return str(number := rng.randrange(4)), np.full((60, 1), float(number))
        return (name := rng.choice(names)), (NUMBERS | CURVES)[name]
    (p, x), (q, y) = (random_number(rng, depth - 1, names, signs, of_one) for _ in range(2))
    name = rng.choice(["min", "max", "mean", "sum"])
    match rng.randrange(7):
        case 0:
            return f"-({p})", -x
        case 1:
            name = rng.choice(of_one)
            return f"{name}({p})", getattr(np, name)(x)
        case 2:
            return f"{name}({p}, {q})", getattr(np, name)(np.broadcast_arrays(x, y), axis=0)
        case 3 if x.shape[1] > 1:
            part, columns = rng.choice([("t > 2", [3, 4]), ("-1", [4]), ("1:3", [1, 2])])
            return f"{name}(({p})[{part}])", getattr(np, name)(x[:, columns], axis=1)[:, None]
    sign = rng.choice(signs)
    return f"({p}) {sign} ({q})", ARITHMETIC[sign](x, y)


def test_formulas_agree_with_numpy():
    rng = random.Random(1)
    for _ in range(400):
        with np.errstate(all="ignore"):
            text, expected = random_number(rng, 4, "abcuv")
        values = Formula.parse(text).evaluate(RUNS).values.reshape(60, -1)
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-12, err_msg=text)


def test_operators_bind_as_in_python():
    rng = random.Random(2)
    for _ in range(300):
        operands = [rng.choice(["", "-"]) + rng.choice("abc") for _ in range(5)]
        text = "".join(f"{rng.choice(list(ARITHMETIC))} {name} " for name in operands)
        with np.errstate(all="ignore"):
            expected = eval(f"a {text}", dict(NUMBERS))
        values = Formula.parse(f"a {text}").evaluate(RUNS).values
        np.testing.assert_allclose(values, expected[:, 0], err_msg=text)


def random_condition(rng, depth):
    """Return a condition, where it holds element by element, and in which runs it holds."""
    if depth == 0 or rng.random() < 0.2:
        names = rng.choice(["abc", "abc", "auv"])
        text, x = random_number(rng, 2, names, "+-*", ["abs"])
        name, sign = rng.choice(names), rng.choice([*ORDERS, "<", ">", "<=", ">="])
        text, elements = f"{text} {sign} {name}", ORDERS[sign](x, (NUMBERS | CURVES)[name])
        if rng.random() < 0.2:
            text, elements = f"{text} <= 1", elements & ((NUMBERS | CURVES)[name] <= 1)
        if elements.shape[1] > 1 and rng.random() < 0.3:
            text, elements = f"{text} and 1 <= t < 4", elements & [0, 1, 1, 1, 0] > 0
        return text, elements, elements.any(axis=1)
    (p, x, x_holds), (q, y, y_holds) = (random_condition(rng, depth - 1) for _ in range(2))
    match rng.randrange(6):
        case 0:
            return f"not ({p})", ~x, ~x_holds
        case 1:
            word = rng.choice(["any", "all"])
            holds = getattr(x, word)(axis=1)
            return f"{word}({p})", holds[:, None], holds
        case 2 | 3:
            return f"({p}) or ({q})", x | y, x_holds | y_holds
    are_curves = x.shape[1] == y.shape[1] > 1
    return f"({p}) and ({q})", x & y, (x & y).any(axis=1) if are_curves else x_holds & y_holds


def decided(logic):
    """Work out in which runs the logic holds from the margins alone, and check each part."""
    if isinstance(logic, Comparison):
        margin = logic.margin(RUNS)
        holds = (margin > 0) | (logic.is_inclusive & (margin == 0))
        assert np.isfinite(margin).all()
        assert (Condition.parse(logic.text).split(RUNS).holds(RUNS) == holds).all(), logic.text
        return holds
    assert len(logic.parts) > 1
    assert type(logic) not in map(type, logic.parts)
    return (np.any if isinstance(logic, AnyOf) else np.all)(list(map(decided, logic.parts)), axis=0)


def test_the_comparisons_agree_with_the_whole_condition():
    rng, refused = random.Random(3), 0
    for _ in range(100):
        text, _, expected = random_condition(rng, 3)
        try:
            logic = Condition.parse(text).split(RUNS)
        except InputError as error:
            # A mask under `all` can decide a part of the condition by itself.
            assert "the same in every run" in str(error), text
            refused += 1
            continue
        assert (decided(logic) == expected).all(), text
        assert (logic.holds(RUNS) == expected).all(), text
    assert refused < 10


VALID = [
    'gain < -3 and 100 <= frequency <= 1000 or not kind == "oak"',
    'max(abs(a - 1000), b ** 2) > min(flow[day >= "2020-06-02"]) / fixed',
    'all(depth["J3"] >= field[0, 1:3]) and mesh != 2 or depth > 1 and node == "J1"',
    "mean(gain[frequency < 1000]) + hypot(`peak stress`, pi) < plain[-1] and coated == true",
]
PIECES = [
    *{piece: None for text in VALID for piece in re.findall(r'"[^"]*"|\w+|[<>=!*]+|\S', text)},
    *("lambda", "import", "for", "if", ".", "\\", "'", "#", "\n", "\0", "\ud800", "µ", "٣", ":="),
    *("1e308", "0", "0x1f", "1j", "9**9**9", "any", "x", '""', "f'{a}'", "...", "@", "{", "::"),
]


def outcome(text):
    """Use a text in every way. Anything but a one-line `InputError` fails the test."""
    results = []
    for use in (
        lambda: Formula.parse(text).evaluate(VARIABLES).values,
        lambda: Condition.parse(text).split(VARIABLES).holds(VARIABLES),
        lambda: Condition.parse(text).check(VARIABLES, ["gain"]),
    ):
        try:
            with warnings.catch_warnings(action="error"):
                results.append(use())
        except InputError as error:
            assert "\n" not in str(error), text
            assert len(str(error).encode()) < 1000, text
    return "accepted" if results else "refused"


def mistyped(rng):
    pieces = re.findall(r'"[^"]*"|`[^`]*`|\w+|[<>=!*]+|\S', rng.choice(VALID))
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(pieces))
        pieces[at : at + rng.choice([0, 1, 1, 1, 3])] = rng.choices(PIECES, k=rng.choice([0, 1, 1]))
    return rng.choice([" ", " ", ""]).join(pieces)


def test_any_text_gives_a_value_or_a_plain_error():
    rng = random.Random(4)
    assert {outcome(text) for text in VALID} == {"accepted"}
    assert {outcome(mistyped(rng)) for _ in range(500)} == {"accepted", "refused"}


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "__import__('pathlib').Path('made').touch()",
        "a.__class__ > 1",
        "(lambda: open('made', 'w'))()",
        "[open('made', 'w') for x in 'a']",
        "f\"{open('made', 'w')}\" == kind",
        "`open('made', 'w')` > 1",
        "kind == \"' + str(open('made', 'w')) + '\"",
    ],
)
def test_python_is_not_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert outcome(text) == "refused"
    assert not list(tmp_path.iterdir())
