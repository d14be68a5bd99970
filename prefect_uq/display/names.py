"""Setting users' names apart from the words around them.

A sentence is built once, with its names between two marks, and then rendered as text or as HTML.
"""

import re
from collections.abc import Sequence

from markupsafe import Markup, escape

# Control characters, which no name can contain.
_START = "\x02"
_END = "\x03"
MARKED = re.compile(f"{_START}([^{_START}{_END}]*){_END}")
# A sentence names at most this many inputs, and counts the rest.
MAX_NAMED = 3


def named(name: str) -> str:
    """Mark a user's name, for use in a sentence."""
    return f"{_START}{name}{_END}"


def joined(parts: Sequence[str], last: str = "and", most: int = MAX_NAMED) -> str:
    """Return "a, b and c", or "a, b, c and 4 more"."""
    shown = list(parts[:most])
    if len(parts) > most:
        shown.append(f"{len(parts) - most} more")
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def all_named(names: Sequence[str], last: str = "and") -> str:
    return joined([named(name) for name in names], last)


def as_text(sentence: str) -> str:
    """Remove the marks, and quote any name that could be taken for several words."""
    return MARKED.sub(lambda m: f'"{m[1]}"' if re.search(r"[\s,]", m[1]) else m[1], sentence)


def as_html(sentence: str) -> Markup:
    """Escape the sentence, and set its names as code."""
    return Markup(MARKED.sub(r"<code>\1</code>", str(escape(sentence))))
