"""A template file for an input deck, which keeps every byte outside its placeholders."""

import codecs
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from prefect_uq.errors import InputError
from prefect_uq.files.text import WESTERN, read_bytes, unicode_encoding_of
from prefect_uq.simulators.templates import Template

# Byte-order marks, each with a codec that keeps the mark as a character and so writes it back.
_MARKED_CODECS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# This error handler carries bytes that a codec cannot decode through to the written file.
_KEEP_BYTES = "surrogateescape"


class Deck:
    """`encoding` is the study's. It applies if the file's bytes do not show it to be Unicode."""

    def __init__(self, source: Path, inputs: Collection[str], encoding: str | None) -> None:
        self.source, self.mode = source, source.stat().st_mode & 0o777 | 0o600
        data = read_bytes(source)
        self._encoding = _lossless_encoding(data, encoding)
        text = data.decode(self._encoding, _KEEP_BYTES)
        # The text by which versions of the simulator are told apart, whatever saved the file.
        self.plain_text = (
            text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
        )
        # A shell script cannot run with Windows line ends or a byte-order mark.
        is_script = self.plain_text.startswith("#!") or ".sh" in source.suffixes
        self.template = Template(self.plain_text if is_script else text, inputs, str(source))

    def filled(self, context: Mapping[str, Any]) -> bytes:
        text = self.template.render(context)
        try:
            return text.encode(self._encoding, _KEEP_BYTES)
        except UnicodeEncodeError as error:
            raise InputError(
                f"{self.source}: is taken as {self._encoding}, which cannot hold the "
                f"{text[error.start : error.end]!r} of an input's value. "
                "Name the file's encoding with simulator.encoding."
            ) from None


def _lossless_encoding(data: bytes, given: str | None) -> str:
    """Return the likeliest encoding in which the bytes can be decoded and encoded unchanged."""
    marked = next((name for mark, name in _MARKED_CODECS if data.startswith(mark)), None)
    recognised = unicode_encoding_of(data)
    # ASCII fits any encoding. The study's then says how to write a value such as "Träger".
    is_open = recognised is None or (recognised == "utf-8" and data.isascii())
    for name in filter(None, [marked, given if is_open else None, recognised, WESTERN]):
        try:
            if data.decode(name, _KEEP_BYTES).encode(name, _KEEP_BYTES) == data:
                return name
        except UnicodeError:
            continue
    return "latin-1"
