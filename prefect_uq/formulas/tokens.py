"""Dividing a formula's text into tokens, and refusing those that are out of place.

Python's own tokens would not do. It has no backticks, keeps words such as `lambda` for itself,
changes some letters of a name (the micro sign becomes a Greek mu), and warns about some texts.
"""

import math
import re
from typing import NamedTuple

from prefect_uq import limits
from prefect_uq.errors import InputError

_WORDS = ("and", "or", "not")
_NAME = r"[A-Za-z_]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"""
    (?P<number>(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<name>{_NAME}|`(?:[^`]|``)*+`)
    | (?P<text>"(?:[^"]|"")*+"|'(?:[^']|'')*+')
    | (?P<foreign>&&|\|\||===|=>|=<|<>|~=|//|<<|>>)
    | (?P<symbol>\*\*|[<>=!]=|[-+*/<>()\[\],:])
    | (?P<other>\S)
    """,
    re.ASCII | re.VERBOSE,
)
# What to do in place of each sign that other languages or typeset mathematics have.
_FIXES = {
    sign: fix
    for signs, fix in {
        "^": "Write ** for a power.",
        "& &&": "Write and.",
        "| ||": "Write or, or abs(...) for an absolute value.",
        "! ~": "Write not, or != for unequal.",
        "= ===": "Write == to compare. A formula has no name and = before it.",
        "=> ≥": "Write >=.",
        "=< ≤": "Write <=.",
        "<> ~= ≠": "Write !=.",
        "<<": "Write <.",
        ">>": "Write >.",
        "//": "Write floor(a / b).",
        "%": "Write a percentage as a fraction, such as 0.05 for 5%.",
        "× ·": "Write *.",
        "÷": "Write /.",
        "− –": "Write the keyboard's minus sign, -.",
        "{ }": "Use parentheses, and write a name without braces.",
        "\u201c \u201d \u2018 \u2019": "Use straight quotes.",
        ";": "Join conditions with and or or, and separate arguments with commas.",
        "°": "Leave units out. For an angle in degrees, write radians(30).",
    }.items()
    for sign in signs.split()
}
_CLOSING = {"(": ")", "[": "]"}


class Token(NamedTuple):
    """`kind` is number, name, text or symbol. The words and, or and not are symbols."""

    kind: str
    written: str
    start: int

    @property
    def content(self) -> str:
        """A name or a text without its quotes. Inside them, a doubled quote stands for one."""
        quote = self.written[0]
        return self.written[1:-1].replace(quote * 2, quote) if quote in "`'\"" else self.written

    @property
    def place(self) -> str:
        return f"{self.written[:40]!r} at character {self.start + 1}"


def is_bare_name(name: str) -> bool:
    """Tell whether a name can be written without backticks."""
    return name not in _WORDS and bool(re.fullmatch(_NAME, _as_ascii(name), re.ASCII))


def tokens_of(text: str) -> list[Token]:
    """Return a formula's tokens, or raise `InputError` at the first that cannot stand there."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_LENGTH:,}. Shorten it, or let the simulator work part of it out."
        )
    tokens = []
    for match in _TOKEN.finditer(_as_ascii(text)):
        kind = "symbol" if match[0] in _WORDS else str(match.lastgroup)
        tokens.append(token := Token(kind, text[match.start() : match.end()], match.start()))
        _check_token(token, text)
    if not tokens:
        raise InputError("the formula is empty. Write one, or remove the key.")
    _check_brackets(tokens)
    _check_order(tokens)
    return tokens


def _as_ascii(text: str) -> str:
    """Replace each letter of another alphabet by x, and each kind of space by a plain one."""

    def replacement(match: re.Match[str]) -> str:
        character = match[0]
        is_letter = character not in _FIXES and f"x{character}".isidentifier()
        return "x" if is_letter else " " if character.isspace() else character

    return re.sub(r"[^ -~]", replacement, text)


def _check_token(token: Token, text: str) -> None:
    if token.kind in ("foreign", "other"):
        if token.written in ("`", "'", '"'):
            raise InputError(f"the quote {token.place} is never closed. Add the closing one.")
        fix = _FIXES.get(token.written, "If it is part of a name, put the name in `backticks`.")
        if re.match(r"%\s*(?!and\b|or\b)[\w(`]", text[token.start :]):
            fix = "For the remainder of a / b, write a - b * floor(a / b)."
        raise InputError(f"{token.place} is not part of the formula language. {fix}")
    if token.kind == "name" and not token.content:
        raise InputError(f"{token.place} is an empty name. Write the name between the backticks.")
    if token.kind == "number":
        if math.isinf(float(token.written)):
            raise InputError(f"{token.place} is too large. The largest number is about 1e308.")
        # Between a function's parentheses, 1,000 would otherwise be read as two arguments.
        if re.match(r"\d,0\d", text[max(token.start - 2, 0) :]):
            raise InputError(f"{token.place} follows a comma. Write 1000 or 0.05, with no comma.")


def _check_brackets(tokens: list[Token]) -> None:
    """Check that brackets pair up, and that commas and colons stand in brackets that take them."""
    # Each bracket that is open, with the separators that may stand directly inside it.
    opened: list[tuple[Token, str]] = []
    for before, token in zip([None, *tokens], tokens, strict=False):
        sign = token.written
        if sign in _CLOSING:
            is_call = before is not None and before.kind == "name"
            opened.append((token, ",:" if sign == "[" else "," if is_call else ""))
        elif sign in _CLOSING.values():
            if not opened or _CLOSING[opened.pop()[0].written] != sign:
                raise InputError(f"{token.place} closes no bracket of its kind. Pair them up.")
        elif sign in (",", ":") and not (opened and sign in opened[-1][1]):
            fix = (
                "Write numbers as 1000 and 0.5, and join conditions with and or or."
                if sign == ","
                else "If it is part of a name, put the name in `backticks`."
            )
            raise InputError(f"{token.place} cannot stand here. {fix}")
    if opened:
        token = opened[-1][0]
        raise InputError(f"{token.place} is never closed. Add {_CLOSING[token.written]}.")


def _check_order(tokens: list[Token]) -> None:
    """Check that operands and operators take turns."""
    for before, token in zip([None, *tokens], tokens, strict=False):
        sign = token.written
        if before and _ends_operand(before):
            is_call = sign == "(" and before.kind == "name"
            if token.kind != "symbol" or (sign in ("(", "not") and not is_call):
                raise InputError(
                    f"{token.place} follows {before.written[:40]!r} with no operator between them. "
                    + _missing_operator_fix(before, token)
                )
        elif token.kind == "symbol" and sign not in ("(", "-", "+", "not"):
            # The ends of a span such as [:5] may be left out.
            is_open_span = sign == ":" or (before and before.written == ":" and sign in ",]")
            if not is_open_span:
                raise InputError(f"a number or a name is missing before {token.place}. Add it.")
    if not _ends_operand(tokens[-1]):
        raise InputError(f"the formula ends with {tokens[-1].place}. Finish it, or remove that.")


def _ends_operand(token: Token) -> bool:
    return token.kind != "symbol" or token.written in _CLOSING.values()


def _missing_operator_fix(before: Token, token: Token) -> str:
    for word in (token.written, before.written):
        if word != word.lower() and word.lower() in _WORDS:
            return f"Write {word.lower()} in small letters."
    if token.written in ("in", "is", "not"):
        return 'Compare with == or !=, as in kind == "a" or kind == "b".'
    if "if" in (token.written, before.written):
        return "There is no if. Join conditions with and or or, and use min and max for numbers."
    if before.kind == "number" and token.kind == "name":
        return "Write * to multiply. A number has no unit, so convert it to the simulator's units."
    if before.kind == token.kind == "name":
        return "A name with spaces stands in `backticks`."
    return "Add one, such as * to multiply."
