"""Setting users' names apart from the words around them.

A sentence is built once, with its names between two marks, and then rendered as text or as HTML.
"""

import re
from collections.abc import Sequence

from markupsafe import Markup, escape

_START, _END = "\x02", "\x03"
_MARKED = re.compile(f"{_START}([^{_START}{_END}]*){_END}")
# A sentence names at most this many inputs, and counts the rest.
MOST_NAMED = 3


def named(name: str) -> str:
    return f"{_START}{name}{_END}"


def joined(parts: Sequence[str], last: str = "and") -> str:
    """Return "a, b and c", or "a, b, c and 4 more"."""
    shown = list(parts[:MOST_NAMED])
    if len(parts) > MOST_NAMED:
        shown.append(f"{len(parts) - MOST_NAMED} more")
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def all_named(names: Sequence[str], last: str = "and") -> str:
    return joined([named(name) for name in names], last)


def as_text(sentence: str) -> str:
    """A name gets quotation marks if it could be taken for several words."""
    return _MARKED.sub(lambda m: f'"{m[1]}"' if re.search(r"[\s,]", m[1]) else m[1], sentence)


def as_html(sentence: str) -> Markup:
    return Markup(_MARKED.sub(r"<code>\1</code>", str(escape(sentence))))
