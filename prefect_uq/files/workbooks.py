"""Excel workbooks, read as the text of a CSV file for each sheet."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from prefect_uq import limits
from prefect_uq.errors import InputError, choices

# The workbooks that can be read.
_SUFFIXES = (".xlsx", ".xlsm")
# The workbooks that cannot, and must be saved in another format.
_UNREADABLE = (".xls", ".xlsb", ".ods", ".numbers")
# A sheet's XML takes about this many times the bytes of its CSV.
_XML_PER_TEXT = 4


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """Split a path such as `runs.xlsx#June` into the workbook and the sheet, if it names one."""
    book, mark, sheet = path.name.partition("#")
    if mark and book.lower().endswith(_SUFFIXES) and not path.exists():
        return path.with_name(book), sheet
    return path, None


def is_workbook(path: Path) -> bool:
    """Tell an Excel workbook from a text file. Other kinds of workbook raise an InputError."""
    if path.suffix.lower() in _UNREADABLE and path.is_file():
        with path.open("rb") as file:
            # Programs often give a plain table the suffix .xls.
            if file.read(2) in (b"PK", b"\xd0\xcf"):
                raise InputError(f"{path}: cannot be read in this format. Save it as .xlsx or CSV.")
    book = split_sheet(path)[0]
    return book.suffix.lower() in _SUFFIXES and book.is_file()


def read_sheets(path: Path) -> dict[str, str]:
    """Return the text of the named sheet, or else of every visible one. A line is a row."""
    import openpyxl

    book, wanted = split_sheet(path)
    try:
        with zipfile.ZipFile(book) as archive:
            size = sum(item.file_size for item in archive.infolist())
        if size > _XML_PER_TEXT * limits.FILE_BYTES:
            raise InputError(
                f"{book}: is larger than the limit of {limits.FILE_BYTES // 2**20} MiB."
            )
        data = book.read_bytes()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if wanted is not None and wanted not in names:
                raise InputError(
                    f"{book}: has no sheet {wanted!r}. {choices(wanted, names, 'sheets')}"
                )
            chosen = (
                [wanted] if wanted else [n for n in names if values[n].sheet_state == "visible"]
            )
            return {name: _as_csv(book, values[name], formulas[name]) for name in chosen}
    except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
        raise InputError(
            f"{book}: is damaged, has a password, or is no Excel workbook ({error}). "
            "Save it again, or as CSV."
        ) from None


def _as_csv(book: Path, values: Any, formulas: Any) -> str:
    """Write a sheet as CSV. `values` has its computed results, and `formulas` what was typed."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # Some programs record a wrong size for the sheet.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    for row, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, source in zip(row, sources, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{book}: the formula in {values.title}!{source.coordinate} has no stored "
                    "result. Open the workbook in a spreadsheet, and save it."
                )
        cells = ["" if cell.value is None else " ".join(str(cell.value).split()) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    width = max(map(len, rows), default=0)
    writer.writerows(cells + [""] * (width - len(cells)) for cells in rows)
    return text.getvalue()
