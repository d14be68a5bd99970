"""Reading numbers from a listing by a regular expression."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from prefect_uq.errors import InputError
from prefect_uq.files.listings.finding import find_tables
from prefect_uq.files.listings.lines import Line, numbered_lines
from prefect_uq.files.listings.sections import heading_lines, section_end, title_numbers
from prefect_uq.files.listings.table import NotInListing
from prefect_uq.files.listings.values import Column
from prefect_uq.files.numbers import parse_number

# What a program prints in place of a number that has overflowed or is not defined.
_NO_NUMBER = re.compile(r"\*{2,}|[-+]?\b(?:nan|inf(?:inity)?)\b", re.I)
# The decimals or the exponent of a number whose first part a pattern has captured.
_REST_OF_NUMBER = re.compile(r"\.\d|\.?[eEdD][-+]\d")


def read_matches(
    path: Path, text: str, regex: str, headings: Sequence[str], row: int | None
) -> Column:
    """Return the number that a pattern's group captures in match `row`, or with None in all.

    With `headings`, only their sections are searched. `row` counts from 1, or from -1 backwards.
    """
    pattern, raw = re.compile(regex, re.MULTILINE), text.split("\n")
    starts = np.cumsum([0, *(len(line) + 1 for line in raw)])
    try:
        spans = _sections(text, pattern, headings, row) if headings else [(1, len(raw))]
    except NotInListing as error:
        raise NotInListing(
            f"{path} {error}".replace("has no table below", "has nothing below")
        ) from None
    matches = [m for a, b in spans for m in pattern.finditer(text, starts[a - 1], starts[b])]
    where = f" below {headings[-1]!r} (lines {spans[-1][0]} to {spans[-1][1]})" if headings else ""
    if not matches:
        for line in (
            Line(k, raw[k - 1])
            for a, b in spans
            for k in range(a, b + 1)
            if _NO_NUMBER.search(raw[k - 1])
        ):
            _refuse_lost_number(path, line, pattern, None)
        raise NotInListing(f"nothing in {path}{where} matches {regex}")
    if row is not None and abs(row) > len(matches):
        raise NotInListing(f"{path} has {len(matches)} values, too few for row {row}")
    places = [max(match.start(1), match.start()) for match in matches]
    numbers = np.searchsorted(starts, places, side="right").tolist()
    used = list(range(len(matches))) if row is None else [row - (row > 0)]
    lines = [Line(numbers[k], raw[numbers[k] - 1]) for k in used]
    # A lost match shifts the count if it lies between the chosen one and where counting starts.
    first = 1 if row is None or row > 0 else lines[0].number
    last = len(raw) if row is None or row < 0 else lines[0].number
    matched = set(numbers)
    for k in (k for a, b in spans for k in range(max(a, first), min(b, last) + 1)):
        if k not in matched and _NO_NUMBER.search(raw[k - 1]):
            _refuse_lost_number(path, Line(k, raw[k - 1]), pattern, matches[used[-1]][1])
    values = [_number(path, matches[k], line) for k, line in zip(used, lines, strict=True)]
    return Column(np.array(values), lines, None, [_account(len(matches), row) + where])


def _sections(
    text: str, pattern: re.Pattern, headings: Sequence[str], row: int | None
) -> list[tuple[int, int]]:
    """Return the first and last line of each section to search.

    The last match is looked for in the last section alone, so that an earlier step's value never
    stands in for one that is missing.
    """
    lines = numbered_lines(text)
    found = heading_lines(lines, headings)
    tables = find_tables(lines, title_numbers(lines, found))
    spans: list[tuple[Line, int]] = []
    for heading in found:
        if not spans or heading.number > spans[-1][1]:
            spans.append((heading, section_end(heading, lines, tables, pattern)))
    wordings = {
        heading.wording
        for heading, end in spans
        if pattern.search("\n".join(line.raw for line in lines[heading.number - 1 : end]))
    }
    if len(wordings) > 1:
        shown = "".join(f"\n  line {h.number}: {h}" for h, _ in spans[:4] if h.wording in wordings)
        raise InputError(f"{headings[-1]!r} is part of several headings. Give more of one:{shown}")
    spans = [span for span in spans if span[0].wording in wordings] or spans
    return [(heading.number, end) for heading, end in spans[-1 if row == -1 else 0 :]]


def _refuse_lost_number(path: Path, line: Line, pattern: re.Pattern, example: str | None) -> None:
    """Fail if a line would match the pattern with a number in place of its stars or NaN."""
    for lost in _NO_NUMBER.finditer(line.raw) if line.is_text else ():
        before, after = line.raw[: lost.start()], line.raw[lost.end() :]
        is_frame = "*" in lost[0] and not before.strip() and line.words > line.numbers
        for number in () if is_frame else [example] if example else ["1", "1.0", "1.0E+00"]:
            for space in ("", " "):
                match = pattern.search(f"{before}{space}{number}{after}")
                if match and match.start(1) == len(before + space):
                    raise InputError(
                        f"{path}, line {line.number}: has {lost[0]} in place of the number: {line}"
                    )


def _number(path: Path, match: re.Match, line: Line) -> float:
    """Return the captured number, unless the pattern has cut off its sign, decimals or exponent."""
    place, text = f"{path}, line {line.number}", match.string
    try:
        value = parse_number(match[1] or "")
    except ValueError as error:
        raise InputError(f"{place}: {error}: {line}") from None
    is_cut_short = match.end() == match.end(1) and _REST_OF_NUMBER.match(text, match.end())
    before = text[max(match.start(1) - 2, 0) : match.start(1)]
    # A pattern that names a minus sign leaves it out on purpose.
    has_lost_sign = re.fullmatch(r"[\s=:(,]?-", before) and "-" not in match.re.pattern
    if is_cut_short or has_lost_sign:
        raise InputError(
            f"{place}: the regex captures only {match[1]!r} of a longer number. "
            rf"Use (\S+) or ([-+.\dEe]+) for its group: {line}"
        )
    return value


def _account(matches: int, row: int | None) -> str:
    if matches == 1:
        return "1 match"
    taken = {None: "all", -1: "the last", 1: "the first"}.get(row, f"number {row}")
    return f"{matches:,} matches, took {taken}"
