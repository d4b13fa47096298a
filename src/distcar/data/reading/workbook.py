"""One sheet of a workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import psutil

from distcar.data.names import fold
from distcar.data.reading.apart import read_apart
from distcar.data.reading.files import DAMAGE, InputFile, LimitError, ReadingLimits, check_zip
from distcar.errors import InputError, some_of, suggest

# What the library and Python hold for each cell of a sheet's rectangle.
BYTES_PER_CELL = 64


def sheet_rows(file: InputFile, sheet: str | None, decimal: str | None, notes: list[str]) -> Iterator[list[str]]:
    """Only the extent of an .xlsx file can be checked beforehand, so the other formats are read apart."""
    if file.content.startswith(b"PK") and b"xl/workbook.xml" in file.content:
        cells = psutil.virtual_memory().total // BYTES_PER_CELL
        limits = file.limits or ReadingLimits(unpacked_bytes=2**63, rows=cells, columns=cells, cells=cells)
        rows, found = _read_sheet(replace(file, limits=limits), sheet)
    else:
        rows, found = read_apart(_read_sheet, file, sheet)
    notes += found
    return ([_as_text(cell, decimal or ".") for cell in row] for row in rows)


def _read_sheet(file: InputFile, sheet: str | None) -> tuple[list[list[Any]], list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    notes = []
    try:
        if file.limits is not None and file.content.startswith(b"PK"):
            _check_extent(file)
        with CalamineWorkbook.from_filelike(io.BytesIO(file.content)) as book:
            sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
            names = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
            if sheet is not None:
                names = [_named_sheet(sheet, [entry.name for entry in sheets], file.name)]
            elif len(names) != 1:
                tables = [name for name in names if _holds_table(book.get_sheet_by_name(name))]
                if len(tables) != 1:
                    raise InputError(f"{file.name} has the sheets {some_of(names, 20)}. Choose one with --sheet.")
                notes.append(f"Read the sheet '{tables[0]}' of {file.name}, the only one with a table of numbers.")
                names = tables
            chosen = book.get_sheet_by_name(names[0])
            file.check_size(columns=chosen.width, cells=chosen.total_height * chosen.total_width)
            rows = chosen.to_python(skip_empty_area=False)
    except InputError:
        raise
    except (CalamineError, *DAMAGE) as error:
        raise InputError(
            f"{file.name} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    return rows, notes


def _named_sheet(sheet: str, names: list[str], source: str) -> str:
    for name in names:
        if fold(name) == fold(sheet):
            return name
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"{source} has no sheet '{sheet}'. {suggest(sheet, names)}")


def _holds_table(sheet: Any) -> bool:
    def is_record(row: list[Any]) -> bool:
        return sum(cell != "" for cell in row) > 1 and any(re.fullmatch(r"[-\d.,]+", str(cell)) for cell in row)

    return sum(map(is_record, sheet.to_python(nrows=50))) > 1


def _as_text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        # A fourth decimal keeps a true number from being mistaken for thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell)).replace(".", decimal)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _check_extent(file: InputFile) -> None:
    """The library allots a sheet's whole rectangle at once, so one far cell in a tiny file could exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        check_zip(archive, file.name, file.limits)
        names = archive.namelist()
        if "xl/workbook.xml" not in names or "xl/workbook.bin" in names or "content.xml" in names:
            raise InputError(f"The size of {file.name} cannot be checked in this format. Save it as .xlsx or CSV.")
        for member in archive.infolist():
            with archive.open(member) as stream:
                content = stream.read(member.file_size + 1)
            if b"sheetData" not in content:
                continue
            rows, columns = content.count(b"row>") // 2, 0
            for cell in re.finditer(rb"""\sr\s*=\s*["']([A-Za-z]{0,9})(\d{1,12})""", content):
                rows = max(rows, int(cell[2]))
                columns = max(columns, _column_number(cell[1]))
            try:
                file.check_size(columns=columns, cells=rows * columns)
            except LimitError as error:
                extent = (
                    f"A sheet reaches row {rows:,} and column {columns:,}: delete any stray cell far from the table."
                )
                raise LimitError(f"{error} {extent}") from None


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number
