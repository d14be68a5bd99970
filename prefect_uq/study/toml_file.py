"""Reading a study file's TOML, and suggesting a fix for the common syntax errors."""

import re
import tomllib
from pathlib import Path
from typing import Any

from prefect_uq import limits
from prefect_uq.errors import InputError
from prefect_uq.files.text import read_text

# Patterns of common mistakes in a line that TOML has refused, each with the advice to give. The
# first pattern that matches is used.
_FIXES = {
    "[\u201c\u201d\u2018\u2019]": 'Replace the curly quotes by straight ones (").',
    "\u00a0": "Replace the no-break space by a plain one.",
    r"= *-?\d+,\d": "Write numbers with a decimal point.",
    r"= *-?(\.\d|\d+\.(?!\d))": "Put a digit on both sides of a decimal point.",
    r'"[^"]*\\': "Put text that holds a backslash in single quotes.",
    r"^[^=\"'\[]*[^\w\s=.-][^=]*=|^\w+ +\w+ *=|^\w*[^\x00-\x7f]": "Put the name in quotes.",
}


def read_tables(path: Path) -> dict[str, Any]:
    """Parse the study file. A syntax error raises `InputError`, which quotes the faulty line."""
    text = read_text(path, limits.STUDY_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        message = f"{path}: is not valid TOML: {error}.\n    {line:.200}".rstrip()
        for pattern, fix in _FIXES.items():
            if re.search(pattern, line):
                raise InputError(f"{message}\n{fix}") from None
        raise InputError(message) from None
