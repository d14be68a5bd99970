"""Reading a text file in any encoding and with any line ends.

Unicode can be recognised from its bytes, but one code page cannot be told from another. A file
that is not Unicode is therefore read as Windows-1252 only if the result looks like Western text.
"""

import codecs
import os
import re
from pathlib import Path

from prefect_uq import limits
from prefect_uq.errors import InputError

# Windows-1252, the only encoding that is ever assumed rather than recognised.
WESTERN = "cp1252"

# UTF-16 with no byte-order mark is looked for in this many bytes at the start of a file.
_SNIFFED_BYTES = 2000
# Latin text in UTF-16 has a zero in every other byte. Other scripts lower that share of a half.
_MIN_UTF16_ZERO_SHARE = 0.3
# The UTF-32 marks come first, because the little-endian one starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A character outside ASCII that was decoded without an error.
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\ufffd]")
# Characters outside ASCII, with the ASCII letters that they touch.
_NON_ASCII_WORD = re.compile(
    r"(?<![A-Za-z])[A-Za-z]*+[\x80-\x9f\xa1-\xff][A-Za-z\x80-\x9f\xa1-\xff]*"
)
# What other code pages turn into when they are read as Windows-1252, and Western words do not have.
_GARBLED = re.compile(
    r"""
    [À-ÖØ-öø-ÿ]{4}                          # four accented letters in a row
    | ^(?=.*[À-ÖØ-öø-ÿ])[^A-Za-z]{2,}$      # a word with accented letters and no plain one
    | [\ufffdƒ†‡ˆ‹›¤¦¨¬¯¸˜]                 # an unassigned byte, or a sign that is hardly ever used
    | [A-Za-zà-ÿ][„‚”“‰¹³¿¡£¥±¼¾¶§©®™][a-zà-ÿ]   # a sign in the middle of a word
    """,  # noqa: RUF001
    re.VERBOSE,
)
# Text is not Western if more than this share of its different non-ASCII words look garbled.
_MAX_GARBLED_SHARE = 0.25
# The examples that a message gives when it asks for an encoding's name.
_EXAMPLES = "cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), shift_jis or gbk"


def check_encoding(name: str) -> str:
    """Return `name` if it names a text encoding, and raise an InputError if it does not."""
    try:
        "a".encode(name)
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"there is no encoding {name!r}. Use a name such as utf-8, {_EXAMPLES}."
        ) from None
    return name


def encoding_of(data: bytes) -> str | None:
    """Return the encoding of some bytes, or None if it cannot be told.

    The answer `WESTERN` is an assumption, which the caller should show to the user.
    """
    return unicode_encoding_of(data) or (WESTERN if _looks_western(data) else None)


def unicode_encoding_of(data: bytes) -> str | None:
    """Return the Unicode encoding that some bytes are in, or None if they are in a code page."""
    if marked := _marked_encoding(data):
        return marked
    head = data[:_SNIFFED_BYTES]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        mostly_zero = head[start::2].count(0) > _MIN_UTF16_ZERO_SHARE * len(head)
        if mostly_zero and 0 not in head[1 - start :: 2][:8]:
            return encoding
    # UTF-8 with a few damaged bytes is still UTF-8. A code page would garble all of its accents.
    text = data.decode(errors="replace")
    damaged = text.count("\ufffd") - data.count("\ufffd".encode())
    return "utf-8" if not damaged or len(_DECODED_NON_ASCII.findall(text)) >= damaged else None


def read_text(
    path: Path,
    most: int = limits.FILE_BYTES,
    *,
    lenient: bool = False,
    encoding: str | None = None,
) -> str:
    """Return the text of a file of at most `most` bytes. See `decode` for the other arguments."""
    return decode(read_bytes(path, most), path, lenient=lenient, encoding=encoding)


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    """Return a file's contents, or raise an InputError if it has more than `most` bytes."""
    try:
        with path.open("rb") as file:
            # A pipe or a device reports a size of zero, so its limit is applied while reading.
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > most else file.read(most + 1 if size == 0 else -1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if max(size, len(data)) > most:
        raise InputError(f"{path}: is larger than the limit of {most // 2**20} MiB.")
    return data


def decode(data: bytes, path: Path, *, lenient: bool = False, encoding: str | None = None) -> str:
    """Return the contents of the file at `path` as text with \\n line ends.

    A given `encoding` is used unless the file names its own with a byte-order mark. A `lenient`
    read, which is meant for a solver's log, replaces the bytes that it cannot decode and never
    refuses the file.
    """
    if encoding is not None:
        encoding = _marked_encoding(data) or check_encoding(encoding)
    encoding = encoding or encoding_of(data)
    remedy = (
        "Save the file as UTF-8. For a table or a solver's file, you may instead name its "
        f"encoding with --encoding or simulator.encoding: for example {_EXAMPLES}."
    )
    not_text = InputError(f"{path}: is not a text file. Save it as text (a table as CSV) in UTF-8.")
    if encoding is None and not lenient:
        if b"\0" in data:
            raise not_text
        raise InputError(
            f"{path}: is not Unicode, and does not look like Western text in Windows-1252. {remedy}"
        )
    try:
        text = data.decode(encoding or WESTERN, "replace" if lenient else "strict")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path}, line {line}: is not {encoding} text. {remedy}") from None
    if "\0" in text and not lenient:
        raise not_text
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark at the start of the bytes names, if any."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def _looks_western(data: bytes) -> bool:
    """Tell whether the words with non-ASCII bytes are plausible when read as Windows-1252."""
    # Latin-1 maps each byte to the character with the same number, so the pattern sees the bytes.
    found = set(_NON_ASCII_WORD.findall(data.decode("latin-1")))
    words = [word.encode("latin-1").decode(WESTERN, "replace") for word in found]
    garbled = [word for word in words if _GARBLED.search(word)]
    return len(garbled) <= _MAX_GARBLED_SHARE * len(words)
