"""Logs as people save them: finding the header, the delimiter and the columns."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.files import read_bytes
from dtwin_pde.io import cells
from dtwin_pde.io.text import decode
from dtwin_pde.runs.case import Case
from dtwin_pde.systems.log import Log

_DELIMITERS = (",", ";", "\t", "|", " ")
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date time", "date", "seconds", "year")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$|\s+/\s*\S+$|\s+in\s+\S+$")
_SHEET_ERROR = re.compile(r"#[A-ZÄÖÜ/0]+[!?]?|#{3,}")
_HEADER_WITHIN = 500


def read_log(path: str | os.PathLike[str], case: Case, *, measurements: bool = True) -> Log:
    """Read the time, inputs, outputs and disturbances of a case from a text table.

    With `measurements=False` the outputs are not read, as for a file of planned inputs.
    """
    system, settings = case.system, case.log
    outputs = system.outputs if measurements else ()
    wanted = {
        name: settings.columns.get(name, name)
        for name in ("time", *system.inputs, *outputs, *system.disturbances)
    }
    if wanted["time"] == "":
        del wanted["time"]
    with about(path):
        lines = decode(read_bytes(Path(path), limits.DATA_FILE_BYTES), settings.encoding).split(
            "\n"
        )
        if len(lines) > limits.SAMPLES + _HEADER_WITHIN:
            raise InputError(f"the limit is {limits.SAMPLES:,} rows")
        start, delimiter, header, places = _find_header(lines, wanted)
        numbers, rows = _data_rows(lines, start, delimiter, header, max(places.values()))
        columns = {name: [row[place] for row in rows] for name, place in places.items()}
        dates = _matches(header, "date")
        if (
            "time" in columns
            and dates
            and dates[0] != places["time"]
            and re.match(r"\d+:\d\d", columns["time"][0])
        ):
            columns["time"] = [f"{row[dates[0]]} {row[places['time']]}" for row in rows]
        mark = settings.decimal or cells.decimal_mark(list(columns.values()))

        values: dict[str, Array] = {}
        for name, column in columns.items():
            try:
                values[name] = _column(name, column, mark, case)
            except cells.BadCell as error:
                raise InputError(
                    f"row {numbers[error.index]}, column {header[places[name]]!r}: {error}"
                ) from None
        if "time" not in values and case.time.step is None:
            raise InputError("a log without a time column needs time.step")

    def stacked(names: tuple[str, ...]) -> Array:
        absent = np.full(len(rows), np.nan)
        return (
            np.array([values.get(name, absent) for name in names]).reshape(len(names), len(rows)).T
        )

    time = values.get("time", (case.time.step or 0.0) * np.arange(len(rows)))
    return Log(time, stacked(system.outputs), stacked(system.inputs), stacked(system.disturbances))


def _column(name: str, column: list[str], mark: str, case: Case) -> Array:
    if name == "time":
        values = cells.times(column, mark, case.log.date_format, case.log.time_unit)
        for index in np.flatnonzero(np.diff(values) <= 0)[:1]:
            problem = f"time goes from {column[index]} to {column[index + 1]}, but must increase"
            raise cells.BadCell(int(index) + 1, f"{problem}; sort the rows and remove repeats")
        return values
    values = cells.numbers(column, mark)
    if name not in case.system.outputs:
        for index in np.flatnonzero(np.isnan(values))[:1]:
            raise cells.BadCell(
                int(index), "the value is missing; only measurements may be, so fill it in"
            )
    return values


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        parts = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = [line]
    return [part.strip() for part in parts]


def _headings(line: str, delimiter: str) -> list[str]:
    names = _split(line.lstrip("#%") if delimiter != " " else line.lstrip("#% "), delimiter)
    if delimiter != " ":
        return names
    merged: list[str] = []
    for name in names:  # "T1 (deg C)" is one heading
        unclosed = merged and merged[-1].count("(") + merged[-1].count("[") > merged[-1].count(
            ")"
        ) + merged[-1].count("]")
        if merged and (unclosed or name.startswith(("(", "["))):
            merged[-1] += f" {name}"
        else:
            merged.append(name)
    return merged


def _folded(name: str) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", name).casefold().replace("_", " ").strip("'").split()
    )


def _matches(header: Sequence[str], name: str) -> list[int]:
    """Return the columns of the closest kind: exact, in any letter case, or with a unit."""
    folded = _folded(name)
    tests = (
        lambda heading: heading in (name, f"'{name}"),
        lambda heading: _UNIT.sub("", heading) == name,
        lambda heading: _folded(heading) == folded,
        lambda heading: _UNIT.sub("", _folded(heading)) == folded,
    )
    for test in tests:
        if found := [place for place, heading in enumerate(header) if test(heading)]:
            return found
    return []


def _locate(header: list[str], wanted: dict[str, str]) -> dict[str, list[int]]:
    found = {name: _matches(header, column) for name, column in wanted.items() if column != "time"}
    used = {place for places in found.values() for place in places}
    for name in wanted.keys() - found.keys():
        options = ([p for p in _matches(header, alias) if p not in used] for alias in _TIME_NAMES)
        found[name] = next(filter(None, options), [])
    return {name: found[name] for name in wanted}


def _candidates(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        if len(line) < limits.LINE_BYTES and re.search(r"[^\W\deE]|^[eE]|[^\d.][eE]", line):
            yield from (
                (number, delimiter, _headings(line, delimiter)) for delimiter in _DELIMITERS
            )


def _find_header(
    lines: list[str], wanted: dict[str, str]
) -> tuple[int, str, list[str], dict[str, int]]:
    best: tuple[tuple[int, int], int, str, list[str], dict[str, list[int]]] | None = None
    for number, delimiter, header in _candidates(lines):
        found = _locate(header, wanted)
        # A title may mention every name, but only a header has a row of its own width below it.
        below = next(
            (
                row
                for line in lines[number + 1 : number + 20]
                if any(row := _split(line, delimiter))
            ),
            [],
        )
        fits = abs(len(below) - len(header)) <= 1 and any(
            re.match(r"[-+−.,]?\d", cell) for cell in below
        )
        score = (sum(map(bool, found.values())), fits)
        if best is None or score > best[0]:
            best = (score, number, delimiter, header, found)
        if score == (len(wanted), True):
            break
    if best is None or not best[0][0]:
        raise InputError(
            f"no header row names the columns {', '.join(wanted.values())}; add one, or map "
            "other names in log.columns"
        )
    _, number, delimiter, header, found = best
    for name, places in found.items():
        if not places:
            none = ', or to "" for rows that are time.step apart' if name == "time" else ""
            raise InputError(
                f"row {number + 1} has no column {wanted[name]!r}, only "
                f"{', '.join(map(repr, header[:30]))}; "
                f"set log.columns.{name} to the right one{none}"
                + ("" if "".join(header).isascii() else ", or log.encoding if these look garbled")
            )
        rivals = [
            other
            for other in found
            if other != name and found[other] == places and wanted[other] != wanted[name]
        ]
        if len(places) > 1 or rivals:
            listed = " and ".join(repr(header[place]) for place in places)
            raise InputError(
                f"row {number + 1}: it is unclear whether {name!r} is {listed}; "
                f"rename a column, or set log.columns.{name}"
            )
    return number, delimiter, header, {name: places[0] for name, places in found.items()}


def _data_rows(
    lines: list[str], start: int, delimiter: str, header: list[str], last_needed: int
) -> tuple[list[int], list[list[str]]]:
    """Return the rows with their numbers in the file, without blanks, comments and units."""
    width = max(place for place, heading in enumerate(header) if heading) + 1
    numbers: list[int] = []
    rows: list[list[str]] = []
    for number, line in enumerate(lines[start + 1 :], start=start + 2):
        row = _split(line, delimiter)
        comment = line.lstrip().startswith(("#", "%")) and not (
            len(row) > 1 and _SHEET_ERROR.fullmatch(row[0])
        )
        if not any(row) or comment or line == lines[start]:
            continue
        if number == start + 2 and not any(
            re.match(r"[-+−.,]?\d", c) or (c and cells.is_missing(c)) for c in row
        ):
            continue
        if delimiter == " " and len(row) > width:
            row = _split(re.sub(r"(\d[-/.]\d+[-/.]\d+)\s+(?=\d+:)", r"\1T", line), delimiter)
        if any(row[width:]) or len(row) < (width if delimiter == " " else last_needed + 1):
            raise InputError(
                f"row {number} has {len(row)} fields, but the header has {width}; "
                "write nan for a missing value, and do not use commas both between and in numbers"
            )
        numbers.append(number)
        rows.append(row + [""] * (width - len(row)))
    if not rows:
        raise InputError(f"there are no samples below the header in row {start + 1}")
    return numbers, rows
