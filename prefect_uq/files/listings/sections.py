"""The lines that belong to a heading: those down to the next title of the same rank."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings.breaks import decoration, shares_a_word
from prefect_uq.files.listings.lines import Line
from prefect_uq.files.listings.rows import is_numeric_row
from prefect_uq.files.listings.table import NotInListing, Table

# A line with more words than this, and more than the heading has, is a sentence and no title.
_MAX_TITLE_WORDS = 7
# Titles that are indented by more than this are taken to be centred, so their indents differ.
_MAX_MARGIN = 8
# A table that is further than this many lines of text below a heading is not the heading's own.
_MAX_LINES_TO_TABLE = 40
# A title's underline may be this many characters longer than the title.
_MAX_OVERHANG = 4
# A sentence in place of a table, such as "No nodes were flooded."
_NOTHING_TO_LIST = re.compile(r"\(?(?:none|no(?: [a-z]+)+|nothing(?: [a-z]+)*)\.?\)?", re.I)
# A capitalised word and then lower-case ones, as a title has and a header seldom does.
_SENTENCE_CASE = re.compile(r"[A-Z][a-z]+(?: [a-z]{3,})*")
# Words that occur in titles, and not among columns' names.
_LINKING_WORD = re.compile(r" (?:of|for|at|the|and|in) ", re.I)


@dataclass(frozen=True)
class Section:
    """A heading and the tables below it, of which only the last can be `is_certain`."""

    heading: Line
    tables: list[Table]
    # The title that ends the section, or None if the file does.
    next_title: Line | None


def heading_lines(lines: list[Line], headings: Sequence[str]) -> list[Line]:
    """Return each line that has the last of the headings, below lines that have the others."""
    spans = [lines]
    for outer, inner in pairwise(headings):
        spans = [part for span in spans for part in _parts_below(span, outer, inner)]
    found = [line for span in spans for line in _lines_with(span, headings[-1])]
    if not found:
        wanted = " and then ".join(map(repr, headings))
        raise NotInListing(f"has no table below {wanted}, because no line has that text")
    return found


def title_numbers(lines: list[Line], headings: list[Line]) -> set[int]:
    """Return the line numbers of the headings, and of lines that differ only in their numbers."""
    wordings = {line.wording for line in headings if line.numbers}
    alike = (line for line in lines if wordings and line.words and line.wording in wordings)
    return {line.number for line in (*headings, *alike)}


def sections_of(
    headings: list[Line], lines: list[Line], tables: list[Table], names: Sequence[str] = ()
) -> list[Section]:
    """Return the section of each heading. `names` are columns that its table's header must have."""
    ends = [table.end for table in tables]
    sections = []
    for heading in headings:
        own, title, distance = [], None, 0
        later = tables[bisect_right(ends, heading.number - 1) :]
        for line, table in _lines_outside_rows(heading, lines, later):
            if line is None:
                own.append(table)
                if table.is_certain or table.may_continue:
                    break
            elif (distance := distance + 1) > _MAX_LINES_TO_TABLE:
                break
            elif _ends_section(line, heading, lines, table, names):
                title = line
                break
        sections.append(Section(heading, own, title))
    return sections


def section_end(heading: Line, lines: list[Line], tables: list[Table], pattern: re.Pattern) -> int:
    """Return the number of the last line in which to look for a pattern below a heading.

    That is the line before the next title, or at the latest before the second table's header.
    """
    has_table = False
    later = tables[bisect_right(tables, heading.number - 1, key=lambda table: table.end) :]
    for line, table in _lines_outside_rows(heading, lines, later):
        if line is None:
            if table.is_certain and has_table and not table.may_continue:
                return (table.title or (table.header or table.rows)[0]).number - 1
            has_table = has_table or table.is_certain
        elif not pattern.search(line.raw) and _ends_section(line, heading, lines, table, ()):
            return line.number - 1
    return len(lines)


def _lines_outside_rows(
    heading: Line, lines: list[Line], later: list[Table]
) -> Iterator[tuple[Line | None, Table]]:
    """Go down from a heading. Yield each line of text with the next table, and each table alone.

    A line of an uncertain table is yielded as text too, since it may be a title with a number.
    """
    at = heading.number
    for table in later:
        yield from ((line, table) for line in lines[at : table.start - 1] if line.is_text)
        if len(table.rows) == 1 and not table.is_certain and _is_worded(table.rows[0]):
            yield table.rows[0], table
        yield None, table
        at = max(at, table.end)
    no_table = Table(lines[-1:])
    yield from ((line, no_table) for line in lines[at:] if line.is_text)


def _is_worded(line: Line) -> bool:
    return line.words > line.numbers and not line.has_wide_gaps


def _ends_section(
    line: Line, heading: Line, lines: list[Line], table: Table, names: Sequence[str]
) -> bool:
    """Tell whether a line is a title of the heading's rank or higher, or says there is no table.

    `table` is the next table below the line, and `names` are columns that it should have.
    """
    if line.wording == heading.wording:
        return name_key(line.text) != name_key(heading.text) or line not in table.header
    if line.is_message:
        return False
    own, other = (
        decoration(each, lines[each.number : each.number + 1]) for each in (heading, line)
    )
    words = name_key(line.text).split()
    has_a_column = not line.frame and any(name_key(name) in words for name in names)
    is_header = line in table.header and (has_a_column or _looks_like_header(line, heading, table))
    if other:
        # A rule that is no longer than its line underlines a title, and not a header.
        is_fitted = (
            not line.frame and len(lines[line.number].text) <= len(line.text) + _MAX_OVERHANG
        )
        if not is_header or (own == other and is_fitted):
            return own in ("", other)
    if is_header:
        return False
    if _NOTHING_TO_LIST.fullmatch(line.text.strip()) and not own:
        return True
    return not own and _is_plain_title(line, heading, lines)


def _is_plain_title(line: Line, heading: Line, lines: list[Line]) -> bool:
    """Tell whether a line is a title like the heading, where neither is underlined or framed."""
    text = line.text.strip()
    is_sentence = text.endswith(".") or line.words > max(_MAX_TITLE_WORDS, heading.words)
    is_setting = "=" in text and "=" not in heading.text
    is_label = text.endswith(":") and not heading.text.endswith(":")
    is_spread = line.has_wide_gaps and not heading.has_wide_gaps
    if is_sentence or is_setting or is_label or is_spread or text.startswith("("):
        return False
    if line.indent > heading.indent and min(line.indent, heading.indent) <= _MAX_MARGIN:
        return False
    if not lines[line.number - 2].is_text:
        return True
    # Directly below the heading it is a subtitle, unless the two are worded alike.
    is_capitalised = bool(_SENTENCE_CASE.fullmatch(text)) and line.indent == heading.indent
    return is_capitalised and (line.number > heading.number + 1 or shares_a_word(line, heading))


def _looks_like_header(line: Line, heading: Line, table: Table) -> bool:
    """Tell a header from a title such as "Pump curve", which happens to have a word per column."""
    if line.has_wide_gaps or line.is_comment or not table.rows:
        return True
    text, row = line.text.strip(), table.rows[0]
    if _SENTENCE_CASE.fullmatch(text) or _LINKING_WORD.search(text) or shares_a_word(line, heading):
        return False
    if table.above[-1].is_blank or (row.delimiter and row.delimiter not in line.raw):
        return False
    # Plain capitalised words that do not reach across padded columns are a title.
    is_plain = bool(re.fullmatch(r"[A-Z][A-Za-z]{3,}(?: [A-Za-z]{3,})*", text))
    name, value = line.fields[-1], row.fields[-1]
    is_over_last_column = name.end >= value.end - 1 or abs(name.start - value.start) <= 1
    return is_over_last_column or not (is_plain and row.is_padded)


def _lines_with(lines: list[Line], heading: str) -> list[Line]:
    """Return the lines of text that hold a heading: as all their words, or else among them."""
    key = name_key(heading)
    found = [line for line in lines if line.words and key in name_key(line.text)]
    found = [line for line in found if not is_numeric_row(line) or line.is_comment]
    escaped = re.escape(key)
    # "Node 1" is never found in "Node 10". "Stress" is found in "Stresses" if nothing else has it.
    end = r"(?!\.?\d)" if key[-1].isdigit() else ""
    start = r"(?<![\d.])" if key[0].isdigit() else ""
    for pattern in (rf"^\W*{escaped}\W*$", rf"(?<!\w){escaped}(?!\w){end}", start + escaped + end):
        if matching := [line for line in found if re.search(pattern, name_key(line.text))]:
            return matching
    return []


def _parts_below(lines: list[Line], outer: str, inner: str) -> Iterator[list[Line]]:
    """Yield the lines below each line with the `outer` heading, down to the next of its rank."""
    first = lines[0].number if lines else 0
    with_any_number = re.compile(re.sub(r"\d+", r"\\d+", re.escape(name_key(outer))))
    subtitles = _lines_with(lines, inner)

    def style(line: Line) -> tuple[int, str]:
        at = line.number - first
        return line.indent, decoration(line, lines[at + 1 : at + 2])

    for title in _lines_with(lines, outer):
        subtitle = next((line for line in subtitles if line.number > title.number), title)
        # The title's style marks its rank only if the subtitle has another.
        has_own_style = style(title) != style(subtitle)
        start = end = title.number - first + 1
        for line in lines[start:]:
            is_worded_alike = line.wording == title.wording or (
                line.indent == title.indent and with_any_number.search(name_key(line.text))
            )
            may_be_title = line.number > subtitle.number and line.words > line.numbers
            is_set_off = may_be_title and not lines[end - 1].is_text and not line.is_message
            if is_worded_alike or (is_set_off and has_own_style and style(line) == style(title)):
                break
            end += 1
        yield lines[start:end]
