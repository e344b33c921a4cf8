"""Numbers and times in the cells of a log, however they are spelled."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark} ']\d{{3}})+({other}\d*)?")
    for mark, other in ((",", r"\."), (".", ","))
}
_LETTERS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'", "d": "e"})
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})(?:[ ,T]+(.+))?")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86400}


class BadCell(InputError):
    """Names the cell by its index in the column; the reader turns that into a row of the file."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(_NUMBER.fullmatch(_plain(cell, mark)) for mark in ".,")


def decimal_mark(columns: Sequence[Sequence[str]]) -> str:
    """Return "." or ",". Cells such as 1,234 decide nothing, and alone they are refused."""
    cells = [cell for column in columns for cell in column]
    commas = [cell for cell in cells if "," in cell and is_number(cell)]
    if not commas:
        return "."
    if any(not _GROUPED[","].fullmatch(cell.translate(_LETTERS)) for cell in commas):
        return ","
    if any("." in cell and is_number(cell) and not _GROUPED["."].fullmatch(cell) for cell in cells):
        return "."
    raise InputError(
        f"{commas[0]!r} may have a decimal comma or a thousands separator; set log.decimal to "
        '"," or "."'
    )


def numbers(cells: Sequence[str], mark: str) -> Array:
    """Return floats, with NaN for missing cells."""
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if number := (mark == "." and _NUMBER.fullmatch(cell)) or _NUMBER.fullmatch(
            _plain(cell, mark)
        ):
            values[index] = float(number[0])
            if not abs(values[index]) < 1e100:
                raise BadCell(index, f"{cell!r} is too large")
        elif is_missing(cell):
            values[index] = math.nan
        else:
            raise BadCell(index, f"{cell[:40]!r} is not a number with the decimal mark {mark!r}")
    return values


def times(cells: Sequence[str], mark: str, date_format: str | None, unit: str) -> Array:
    """Return times. Dates, and numbers too large for exact steps, count from the first."""
    for index, cell in enumerate(cells):
        if is_missing(cell):
            raise BadCell(index, "the time is missing")
    if date_format is None and is_number(cells[0]):
        values = numbers(cells, mark)
        if abs(values[0]) > 1e5 * np.ptp(values) / len(values):
            exact = [Decimal(_plain(cell, mark)) for cell in cells]
            return np.array([float(value - exact[0]) for value in exact])
        return values
    readers: list[Callable[[str], datetime]] = [
        partial(_moment, day_first=True),
        partial(_moment, day_first=False),
    ]
    if date_format:
        readers = [lambda cell: datetime.strptime(cell, date_format)]
    readings, failures = [], []
    for reader in readers:
        try:
            readings.append(_elapsed(cells, reader) / _SECONDS[unit])
        except BadCell as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.index)
    rising = [reading for reading in readings if np.all(np.diff(reading) > 0)] or readings[:1]
    if not np.array_equal(rising[0], rising[-1]):
        raise BadCell(
            0,
            f"{cells[0]!r} may have the day or the month first; set log.date_format, "
            'such as "%d/%m/%Y %H:%M"',
        )
    return rising[0]


def _plain(cell: str, mark: str) -> str:
    """Return the cell as Python writes numbers, or text that is no number."""
    text, other = cell.lower().translate(_LETTERS), "," if mark == "." else "."
    if _GROUPED[other].fullmatch(text):
        text = re.sub(f"[{other} ']", "", text)
    return "?" if other in text else text.replace(",", ".")


def _elapsed(cells: Sequence[str], reader: Callable[[str], datetime]) -> Array:
    moments: list[datetime] = []
    for index, cell in enumerate(cells):
        try:
            moments.append(reader(cell))
        except (ValueError, OverflowError, re.error):
            raise BadCell(
                index, f"{cell[:40]!r} is not a time; for a date, set log.date_format"
            ) from None
        if (moments[-1].tzinfo is None) != (moments[0].tzinfo is None):
            raise BadCell(index, "some times have a time zone and some have none")
    return np.array([(moment - moments[0]).total_seconds() for moment in moments])


def _moment(cell: str, *, day_first: bool) -> datetime:
    try:
        return datetime.fromisoformat(cell.replace(" UTC", "Z"))
    except ValueError:
        date = _DATE.fullmatch(cell)
    day, clock_text = datetime(2000, 1, 1), cell
    if date:
        first, second, third = int(date[1]), int(date[3]), int(date[4])
        if len(date[1]) == 4:
            day = datetime(first, second, third)
        else:
            year = third + (2000 if len(date[4]) == 2 else 0)
            day = (
                datetime(year, second, first)
                if day_first or date[2] == "."
                else datetime(year, first, second)
            )
        clock_text = date[5] or "0:00"
    clock = _CLOCK.fullmatch(clock_text)
    if not clock or (not date and not clock[3]):  # 12:30 alone may be hours or minutes
        raise ValueError
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return day + timedelta(
        hours=hours, minutes=int(clock[2]), seconds=float((clock[3] or "0").replace(",", "."))
    )
