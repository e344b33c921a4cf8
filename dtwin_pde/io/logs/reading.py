"""Logs as people save them."""

import os
import re
from pathlib import Path

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.files import read_bytes
from dtwin_pde.io.logs import cells
from dtwin_pde.io.logs.header import (
    HEADER_WITHIN,
    STARTS_LIKE_A_NUMBER,
    Header,
    find_header,
    matches,
    split,
)
from dtwin_pde.io.text import decode
from dtwin_pde.runs.case import Case
from dtwin_pde.systems.log import Log

_SHEET_ERROR = re.compile(r"#[A-ZÄÖÜ/0]+[!?]?|#{3,}")
_DATE_BEFORE_CLOCK = re.compile(r"(\d[-/.]\d{1,2}[-/.]\d{1,4})\s+(?=\d+:)")


def read_log(path: str | os.PathLike[str], case: Case, *, measurements: bool = True) -> Log:
    """Read the time, inputs, outputs and disturbances of a case from a text table.

    With `measurements=False` the outputs are not read, as for a file of planned inputs.
    """
    system = case.system
    timed = case.log.columns.get("time") != ""
    names = ("time",) * timed + system.inputs + system.outputs * measurements + system.disturbances
    with about(path):
        if not timed and case.time.step is None:
            raise InputError("a log without a time column needs time.step")
        columns = _read_columns(Path(path), names, case)
        if measurements and all(np.isnan(columns[name]).all() for name in system.outputs):
            raise InputError("every measurement is missing")
    count = len(columns[names[0]])

    def stacked(channels: tuple[str, ...]) -> Array:
        table = np.empty((count, len(channels)))
        for place, name in enumerate(channels):
            table[:, place] = columns.get(name, np.nan)
        return table

    time = columns["time"] if timed else np.arange(count) * (case.time.step or 0.0)
    return Log(time, *map(stacked, (system.outputs, system.inputs, system.disturbances)))


def _read_columns(path: Path, names: tuple[str, ...], case: Case) -> dict[str, Array]:
    text = decode(read_bytes(path, limits.DATA_FILE_BYTES), case.log.encoding)
    if text.count("\n") > limits.SAMPLES + HEADER_WITHIN:
        raise InputError(f"the limit is {limits.SAMPLES:,} rows")
    lines = text.split("\n")
    header = find_header(lines, {name: case.log.columns.get(name, name) for name in names})
    numbers, rows = _data_rows(lines, header)
    texts = {name: [row[header.column(name)] for row in rows] for name in names}
    if "time" in texts and re.match(r"\d+:\d\d", texts["time"][0]):
        for date in matches(header.headings, "date")[:1]:
            texts["time"] = [f"{row[date]} {row[header.column('time')]}" for row in rows]
    mark = case.log.decimal or cells.decimal_mark(list(texts.values()))

    columns = {}
    for name, column in texts.items():
        try:
            columns[name] = _values(name, column, mark, case)
        except cells.BadCell as error:
            heading = header.headings[header.column(name)]
            raise InputError(f"row {numbers[error.index]}, column {heading!r}: {error}") from None
    return columns


def _values(name: str, column: list[str], mark: str, case: Case) -> Array:
    if name == "time":
        values = cells.times(column, mark, case.log.date_format, case.log.time_unit)
        if (backwards := np.diff(values) <= 0).any():
            index = int(np.argmax(backwards)) + 1
            problem = f"time goes from {column[index - 1]} to {column[index]}, but must increase"
            raise cells.BadCell(index, f"{problem}; sort the rows and remove repeats")
        return values
    values = cells.numbers(column, mark)
    if name not in case.system.outputs and np.isnan(values).any():
        problem = "the value is missing; only measurements may be, so fill it in"
        raise cells.BadCell(int(np.argmax(np.isnan(values))), problem)
    return values


def _data_rows(lines: list[str], header: Header) -> tuple[list[int], list[list[str]]]:
    """Return the rows with their numbers in the file, without blanks, comments and units."""
    width = max(place for place, heading in enumerate(header.headings) if heading) + 1
    spaced = header.delimiter == " "
    # Between spaces an empty field leaves no trace, so no field may be absent.
    least = width if spaced else max(map(header.column, header.found)) + 1
    numbers: list[int] = []
    rows: list[list[str]] = []
    for number, line in enumerate(lines[header.line + 1 :], start=header.line + 2):
        row = split(line, header.delimiter)
        if not any(row) or _is_comment(row) or line == lines[header.line]:
            continue
        if number == header.line + 2 and _holds_units(row):
            continue
        if spaced and len(row) > width:
            row = split(_DATE_BEFORE_CLOCK.sub(r"\1T", line), " ")
        if any(row[width:]) or len(row) < least:
            raise InputError(
                f"row {number} has {len(row)} fields, but the header has {width}; "
                "write nan for a missing value, and do not use commas both between and in numbers"
            )
        numbers.append(number)
        rows.append(row + [""] * (width - len(row)))
    if not rows:
        raise InputError(f"there are no samples below the header in row {header.line + 1}")
    return numbers, rows


def _is_comment(row: list[str]) -> bool:
    broken_cell = len(row) > 1 and _SHEET_ERROR.fullmatch(row[0])
    return row[0].startswith(("#", "%")) and not broken_cell


def _holds_units(row: list[str]) -> bool:
    return not any(
        STARTS_LIKE_A_NUMBER.match(cell) or cells.is_missing(cell) for cell in row if cell
    )
