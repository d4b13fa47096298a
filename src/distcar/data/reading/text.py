"""Delimited text: its encoding, its separator, and its rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from distcar.data.names import counted
from distcar.data.reading.files import InputFile
from distcar.errors import InputError

# In order of preference when they do equally well: a comma may be a decimal mark, the others cannot.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
SNIFFED_CHARACTERS = 200_000
SNIFFED_ROWS = 200

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d(e[-+]?\d+)?\s*", re.IGNORECASE)


def decode(file: InputFile, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if file.content.startswith(mark)), None)
    chosen = marked or ("utf-8" if file.content.startswith(codecs.BOM_UTF8) else encoding) or _wide(file.content)
    try:
        text = file.content.decode(chosen or "utf-8")
    except UnicodeError as error:
        if chosen:
            raise InputError(f"{file.name} is not valid {chosen} ({error}). Give its --encoding.") from None
        text = _decode_legacy(file, notes)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if 0 < text.count("\0") < 10:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise InputError(f"Line {line:,} of {file.name} has a zero byte, a sign of damage. Export the file again.")
    if "\0" in text or re.match(r"\s*(<\?xml|<!doctype|<html|<OGRVRT|<VRT|<kml|%PDF)", text, re.IGNORECASE):
        raise _unknown_format(file)
    return text


def delimited_rows(
    file: InputFile, text: str, separator: str | None, notes: list[str]
) -> tuple[Iterator[list[str]], str]:
    """The rows, and the separator that was used."""
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        separator = sniff_separator(text)
        if separator != ",":
            notes.append(f"Read {file.name} as separated by {SEPARATORS.get(separator, 'spaces')}.")
    if file.limits is not None:
        file.check_size(cells=len(text) // 8 if separator == " " else text.count(separator))
    return _checked(_split(text, separator), file.name, separator), separator


def sniff_separator(text: str) -> str:
    """The separator that cuts the most numbers out of rows of one length."""
    start = text[:SNIFFED_CHARACTERS]

    def merit(separator: str) -> tuple[int, int]:
        try:
            rows = [row for row in islice(_split(start, separator), SNIFFED_ROWS) if any(row)]
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return 0, 0
        width, count = widths.most_common(1)[0]
        return sum(bool(_NUMBER.fullmatch(cell)) for row in rows if len(row) == width for cell in row), count

    merits = {separator: merit(separator) for separator in SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0] == 0 and merit(" ")[0] > 0 and merit(" ")[1] > 2 * merits[best][1]:
        return " "
    return best if merits[best][1] else ","


def _split(text: str, separator: str) -> Iterator[list[str]]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _checked(reader: Iterator[list[str]], name: str, separator: str) -> Iterator[list[str]]:
    """A quote that is never closed swallows the rows after it, which must not pass for one long cell."""
    number = lines = widest = 0
    try:
        for number, row in enumerate(reader, start=1):
            spanned, lines = reader.line_num - lines, reader.line_num  # type: ignore[attr-defined]
            widest = max(widest, len(row))
            if spanned > 1 and any(cell.count(separator) >= max(2, widest - 1) and _is_broken(cell) for cell in row):
                raise InputError(f"Row {number:,} of {name} opens a quote that it does not close. Remove the quote.")
            yield row
    except csv.Error as error:
        raise InputError(f"Row {number + 1:,} of {name} cannot be read ({error}). Is a quote left open?") from None


def _is_broken(cell: str) -> bool:
    return bool(re.search(r"[\r\n].*\S[,;\t|][-+]?\d", cell))


def _wide(content: bytes) -> str | None:
    """UTF-16 without its mark: in mostly Latin text, every other byte is zero."""
    start = content[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(file: InputFile, notes: list[str]) -> str:
    """No code page can be proved. It changes labels and never numbers, so take the likeliest and show the result."""
    from charset_normalizer import from_bytes

    if b"\0" in file.content.rstrip(b"\0"):
        raise _unknown_format(file)
    lenient = file.content.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(lenient))
    if len(file.content) - len(lenient) > 2 * strays:
        notes.append(f"{file.name} is UTF-8 but for {counted(strays, 'byte')}, read as cp1252.")
        return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", errors="replace"), lenient)
    lines = (line for line in file.content.splitlines() if not line.isascii())
    sample = b"\n".join(islice(lines, 500))
    # Western text has its accents one or two at a time, which is too little for statistics to tell from the rest.
    candidates = [] if re.search(rb"[\x80-\xff]{4}", sample) else ["cp1252"]
    # Classic Mac code pages fit wherever their Windows cousins do, and are far rarer.
    candidates += sorted((match.encoding for match in from_bytes(sample)), key=lambda name: name.startswith("mac"))
    for encoding in candidates:
        try:
            text = file.content.decode(encoding)
        except UnicodeError:
            continue
        example = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", sample.decode(encoding, errors="replace"))
        notes.append(
            f"{file.name} is not UTF-8. It was read as {encoding}, which gives '{example[0] if example else ''}'; "
            "if that is wrong, give --encoding."
        )
        return text
    raise InputError(f"{file.name} is not UTF-8, and its encoding cannot be told. Give --encoding, such as cp1252.")


def _unknown_format(file: InputFile) -> InputError:
    return InputError(
        f"{file.name} is not in a format that distcar reads. Save it as CSV, Excel, Parquet or a GeoPackage."
    )
