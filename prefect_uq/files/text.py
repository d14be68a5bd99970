"""Reading a text file whatever its encoding and line ends."""

import codecs
import os
import re
from pathlib import Path

from prefect_uq import limits
from prefect_uq.errors import InputError

_ACCENTS = re.compile("[^\x00-\x7f\ufffd]+")
# UTF-16 without a byte-order mark shows as a zero in every other byte of Latin text: up to half of
# all bytes, and fewer where there are other scripts.
_SNIFFED_BYTES, _UTF16_ZERO_SHARE = 2000, 0.3
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, most: int = limits.FILE_BYTES, *, lenient: bool = False) -> str:
    """Return the file's text with \\n line ends. A `lenient` read accepts stray bytes in a log."""
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size to check beforehand.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > most else file.read(most + 1 if size == 0 else -1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > most:
        raise InputError(f"{path}: is larger than the limit of {most // 2**20} MiB.")
    try:
        text = _decode(data, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start} is not {error.encoding} text. Save the file as UTF-8."
        ) from None
    if "\0" in text and not lenient:
        raise InputError(f"{path}: is not a text file. Save it as text (a table as CSV) in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes, errors: str) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors)
    head = data[:_SNIFFED_BYTES]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        mostly_zero = head[start::2].count(0) > _UTF16_ZERO_SHARE * len(head)
        if mostly_zero and 0 not in head[1 - start :: 2][:8]:
            return data.decode(encoding, errors)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Damaged UTF-8 read as a code page would garble every accent in it without a word.
        text = data.decode(errors="replace")
        is_utf8 = sum(map(len, _ACCENTS.findall(text))) >= text.count("\ufffd")
        return data.decode("utf-8" if is_utf8 else "cp1252", errors)
