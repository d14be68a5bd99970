"""The scripts that the page holds: BokehJS from the installed package, and the page's own."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.metadata import distribution
from importlib.resources import files
from pathlib import Path

# These are read as files, since importing Bokeh takes longer than writing most reports.
_BOKEH = ("bokeh/server/static/js/bokeh.min.js", "bokeh/server/static/js/bokeh-api.min.js")
# Each may use what those before it define.
_OWN = ("words.js", "weights.js", "estimates.js", "tolerances.js", "page.js")


@cache
def scripts() -> list[str]:
    bokeh = (
        Path(str(distribution("bokeh").locate_file(path))).read_text("utf-8") for path in _BOKEH
    )
    own = (files(__package__).joinpath(name).read_text("utf-8") for name in _OWN)
    return [*bokeh, "\n".join(['"use strict";', *own])]


def allowed_by_hash() -> str:
    """Return the part of a content security policy that lets these scripts run, and no other."""
    digests = (b64encode(sha256(script.encode()).digest()).decode() for script in scripts())
    return " ".join(f"'sha256-{digest}'" for digest in digests)
