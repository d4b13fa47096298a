"""The ways in which a label such as `2018/19`, `Q3 2018` or `01/03/2018` can be read as a stretch of time."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

LONGEST_SPAN_YEARS = 30
# A spreadsheet stores a date as the number of days since this one.
SPREADSHEET_DAY_0 = date(1899, 12, 30)

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_GAP = r"[\s\-/_.,:]*"
# What agencies add to a period whose figures may yet change.
_REMARK = re.compile(r"\s*(\([a-z ]+\)|\[[a-z ]+\]|\*+|(?<=\d) ?[pre])$")
_CLOCK = r"(?:[ t](\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?:z| ?utc|[+-]\d\d:?\d\d)?)?"
# The parts of a year: how they are marked, and how many a year has.
_PARTS = {
    "half-years": (r"(?:h|s|half|semester)", 2),
    "quarters": (r"(?:q|t|k|qtr|quarter)", 4),
    "months": (r"(?:m|mm|month)", 12),
}
_WEEK = r"(?:w|wk|week|kw)"


class Stretch(NamedTuple):
    """The first and last of the units that a label covers: years for 2016-2018, days for a date."""

    first: float
    last: float


def readings(label: str) -> dict[str, Stretch]:
    """Every reading of one label, by the name of its kind. A column is read in a kind that all its labels have."""
    text = _REMARK.sub("", re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", label).casefold()))
    if len(text) > 60:
        return {}
    single = [*_parts_of_years(text), *_named_months(text), *_weeks(text), *_dates(text), *_numbers(text)]
    return {kind: Stretch(position, position) for kind, position in single} | dict(_years(text))


def _years(text: str) -> Iterator[tuple[str, Stretch]]:
    text = re.sub(r"^(fy|cy|y|yr|year|mid)[\s_-]*|\.0+$", "", text)
    if re.fullmatch(_YEAR, text):
        yield "years", Stretch(int(text), int(text))
    elif found := re.fullmatch(rf"{_YEAR}(?:/\d\d(?=.))?(?:\s*(?:[-/_]+|to)\s*|(?=\d\d$))(\d\d|\d{{4}})(/\d\d)?", text):
        first, last = int(found[1]), int(found[2])
        last = last if last > 99 else first + (last - first) % 100
        if first <= last <= first + (1 if text.isdecimal() else LONGEST_SPAN_YEARS):
            # 2018/19 is one year, which shares no day with 2019/20.
            yield "split years" if last == first + 1 else "years", Stretch(first, first if last == first + 1 else last)
            yield "years", Stretch(first, last)


def _parts_of_years(text: str) -> Iterator[tuple[str, float]]:
    for kind, (mark, count) in _PARTS.items():
        for year, part in _year_and_part(text, mark):
            if 1 <= part <= count:
                yield kind, year * count + part - 1
    bare = re.fullmatch(rf"{_YEAR}(?:[-/_ ](\d\d?)|\.?(\d\d))", text)
    reverse = re.fullmatch(rf"(\d\d?)[-/. ]{_YEAR}", text)
    year, month = map(int, (bare[1], bare[2] or bare[3]) if bare else (reverse[2], reverse[1]) if reverse else "00")
    if 1 <= month <= 12:
        yield "months", year * 12 + month - 1
    if found := re.fullmatch(rf"{_YEAR}[-/_. :]?([1-4])", text):
        yield "bare quarters", int(found[1]) * 4 + int(found[2]) - 1
        if found[2] in "12":
            yield "bare halves", int(found[1]) * 2 + int(found[2]) - 1


def _year_and_part(text: str, mark: str) -> Iterator[tuple[int, int]]:
    year = rf"(?:fy ?)?{_YEAR}(?:[/-]\d\d(?:\d\d)?)?"
    if found := re.fullmatch(rf"{year}{_GAP}{mark}{_GAP}(\d\d?)", text):
        yield int(found[1]), int(found[2])
    elif found := re.fullmatch(rf"(?:{mark} ?(\d\d?)|(\d)(?:st|nd|rd|th)? ?{mark}){_GAP}{year}", text):
        yield int(found[3]), int(found[1] or found[2])


def _month_number(word: str) -> int:
    """From 1, or 0 for a word that is no month."""
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)), 0)


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 69 else 1900)


def _named_months(text: str) -> Iterator[tuple[str, float]]:
    if found := re.fullmatch(rf"([a-z]{{3,9}}){_GAP}'?(\d\d|\d{{4}})?|(\d{{4}}){_GAP}([a-z]{{3,9}})\.?", text):
        year, month = found[2] or found[3], _month_number(found[1] or found[4])
        if month:
            yield ("months", _full_year(year) * 12 + month - 1) if year else ("months of one year", month)


def _weeks(text: str) -> Iterator[tuple[str, float]]:
    """ISO weeks start on Monday and the CDC's on Sunday, so that different years have 53 of them."""
    bare = re.fullmatch(rf"{_YEAR}[-/_ ]?(\d\d)", text)
    for year, week in [(int(bare[1]), int(bare[2]))] if bare else _year_and_part(text, _WEEK):
        for kind, shift in (("weeks", 1), ("epidemiological weeks", 0)):
            first, beyond = ((date(number, 1, 4).toordinal() - shift) // 7 for number in (year, year + 1))
            if 1 <= week <= beyond - first:
                yield kind, first + week - 1


def _dates(text: str) -> Iterator[tuple[str, float]]:
    if re.fullmatch(r"[2-5]\d{4}(\.0+)?", text):
        yield "dates", SPREADSHEET_DAY_0.toordinal() + float(text)
    # pandas writes a week as its first and last days.
    text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", text)
    if found := re.fullmatch(rf"{_YEAR}(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d)){_CLOCK}", text):
        orders = {"dates": (found[1], found[2] or found[4], found[3] or found[5])}
    elif found := re.fullmatch(rf"(\d\d?)[-/.](\d\d?)[-/.](\d\d|\d{{4}}){_CLOCK}", text):
        orders = {"day first": (found[3], found[2], found[1]), "month first": (found[3], found[1], found[2])}
    elif found := re.fullmatch(rf"(\d\d?)(?:st|nd|rd|th)?{_GAP}([a-z]{{3,9}}){_GAP}(\d\d|\d{{4}}){_CLOCK}", text):
        orders = {"dates": (found[3], str(_month_number(found[2])), found[1])}
    elif found := re.fullmatch(rf"([a-z]{{3,9}}){_GAP}(\d\d?)(?:st|nd|rd|th)?[, ]+(\d{{4}}){_CLOCK}", text):
        orders = {"dates": (found[3], str(_month_number(found[1])), found[2])}
    else:
        return
    hours, minutes, seconds, half = found.groups()[-4:]
    hour = int(hours or 0) if half is None else int(hours) % 12 + 12 * (half == "pm")
    clock = timedelta(hours=hour, minutes=int(minutes or 0), seconds=int(seconds or 0))
    for kind, (year, month, day) in orders.items():
        with suppress(ValueError):
            yield kind, datetime(_full_year(year), int(month), int(day)).toordinal() + clock / timedelta(days=1)


def _numbers(text: str) -> Iterator[tuple[str, float]]:
    if re.fullmatch(r"-?\d{1,15}([.,]\d+)?", text):
        yield "numbers", float(text.replace(",", "."))
    elif found := re.fullmatch(r"([^\W\d_]+)[\s_.-]*(\d{1,9})", text):
        yield f"numbered {found[1]}", int(found[2])
