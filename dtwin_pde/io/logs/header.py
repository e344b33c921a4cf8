"""Finding the header of a log, its delimiter, and the column of each channel."""

import csv
import re
import unicodedata
from dataclasses import dataclass

from dtwin_pde import limits
from dtwin_pde.errors import InputError

HEADER_WITHIN = 500
STARTS_LIKE_A_NUMBER = re.compile(r"[-+−.,]?\d")

_DELIMITERS = (",", ";", "\t", "|", " ")
_TIME_NAMES = ("time", "t", "timestamp", "datetime", "date time", "date", "seconds", "year")
_UNIT = re.compile(r" ?(\([^()]*\)|\[[^\[\]]*\])$| / ?\S+$| in \S+$")
_ONLY_NUMBERS = re.compile(r"[\W\d]*(?:(?<=[\d.])[eE][\W\d]*+)*+")
_LONGEST_HEADING = 200


@dataclass(frozen=True)
class Header:
    """`line` counts from 0. `found` has the columns that match each channel."""

    line: int
    delimiter: str
    headings: list[str]
    found: dict[str, list[int]]

    def column(self, name: str) -> int:
        return self.found[name][0]


def find_header(lines: list[str], wanted: dict[str, str]) -> Header:
    """`wanted` maps each channel to the name of its column."""
    best, best_score = None, (0, True)
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        if len(line) > limits.LINE_BYTES or _ONLY_NUMBERS.fullmatch(line):
            continue
        for delimiter in _DELIMITERS:
            headings = _headings(line, delimiter)
            header = Header(number, delimiter, headings, _locate(headings, wanted))
            score = (sum(map(bool, header.found.values())), _has_data_below(header, lines))
            if score > best_score:
                best, best_score = header, score
        if best_score == (len(wanted), True):
            break
    if best is None:
        raise InputError(
            f"no header row names the columns {', '.join(wanted.values())}; add one, or map "
            "other names in log.columns"
        )
    for name in wanted:
        _check_column(best, name, wanted)
    return best


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        parts = line.split(None if delimiter == " " else delimiter)
    else:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = [line]
    return [part.strip() for part in parts]


def matches(headings: list[str], name: str) -> list[int]:
    """Return the columns that match most closely: exactly, with a unit, or in any letter case."""
    spellings = (
        lambda text: text.removeprefix("'"),
        lambda text: _UNIT.sub("", text),
        _folded,
        lambda text: _UNIT.sub("", _folded(text)),
    )
    targets = (name.removeprefix("'"), name, _folded(name), _folded(name))
    for spelling, target in zip(spellings, targets, strict=True):
        short = (heading[: len(name) + _LONGEST_HEADING] for heading in headings)
        if found := [place for place, heading in enumerate(short) if spelling(heading) == target]:
            return found
    return []


def _folded(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").strip("'")
    return " ".join(plain.split())


def _headings(line: str, delimiter: str) -> list[str]:
    names = split(line.lstrip("#%"), delimiter)
    if delimiter != " ":
        return names
    merged: list[str] = []
    depth = 0
    for name in names:  # "T1 (deg C)" is one heading
        if merged and (depth > 0 or name.startswith(("(", "["))):
            merged[-1] += f" {name}"
        else:
            merged.append(name)
        depth += sum(map(name.count, "([")) - sum(map(name.count, ")]"))
    return merged


def _locate(headings: list[str], wanted: dict[str, str]) -> dict[str, list[int]]:
    found = {name: matches(headings, column) for name, column in wanted.items()}
    if wanted.get("time") == "time":
        taken = {place for name, places in found.items() if name != "time" for place in places}
        options = (set(matches(headings, alias)) - taken for alias in _TIME_NAMES)
        found["time"] = sorted(next(filter(None, options), ()))
    return found


def _has_data_below(header: Header, lines: list[str]) -> bool:
    """A title may mention every name, but only a header has numbers of its own width below it."""
    rows = (split(line, header.delimiter) for line in lines[header.line + 1 : header.line + 20])
    below = next(filter(any, rows), [])
    same_width = abs(len(below) - len(header.headings)) <= 1
    return same_width and any(map(STARTS_LIKE_A_NUMBER.match, below))


def _check_column(header: Header, name: str, wanted: dict[str, str]) -> None:
    places, row = header.found[name], header.line + 1
    if not places:
        present = ", ".join(repr(heading[:40]) for heading in header.headings[:30])
        remedy = f"set log.columns.{name} to the right one"
        if name == "time":
            remedy += ', or to "" for rows that are time.step apart'
        if not present.isascii():
            remedy += ", or log.encoding if these look garbled"
        raise InputError(f"row {row} has no column {wanted[name]!r}, only {present}; {remedy}")
    claimants = {wanted[other] for other, theirs in header.found.items() if theirs == places}
    if len(places) > 1 or len(claimants) > 1:
        listed = " or ".join(repr(header.headings[place]) for place in places)
        raise InputError(
            f"row {row}: it is unclear whether {name!r} is {listed}; rename a column, or set "
            f"log.columns.{name}"
        )
