"""Read a table of numbers, however it was typed or saved."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmoflow._support.errors import InputError, warn
from dmoflow._support.text_numbers import decimal_marks, is_ambiguous, tidy, to_number

FOOT = 0.3048
# Each unit, in metres and seconds.
LENGTHS = {"m": 1.0, "km": 1000.0, "ft": FOOT, "kft": 1000 * FOOT}
TIMES = {"s": 1.0, "ms": 0.001}
SPEEDS = {f"{a}/{b}": LENGTHS[a] / TIMES[b] for a in LENGTHS for b in TIMES}
FRACTIONS = {"1": 1.0, "-": 1.0, "%": 0.01}

_SPELLINGS = {
    r"milli(seconds?|secs?)|msecs?": "ms",
    r"seconds?|secs?": "s",
    r"kilomet(er|re)s?": "km",
    r"met(er|re)s?": "m",
    r"feet|foot": "ft",
    r"per ?cent|pct": "%",
    r"fraction|unitless|dimensionless": "1",
    r"^mps$": "m/s",
    r"^fps$": "ft/s",
    r"[ .*\u00b7]?s\^?[-\u2212]1$|[ _]per[ _]s$|[ _]s$": "/s",
    r"twtt?|\s": "",
}
_COMMENT = ("#", "%", "!", "//")
_DELIMITERS = (";", "\t", ",", "|", " ")
_MOST_TITLE_LINES = 1000
_LONGEST_LINE, _LONGEST_HEADER = 20_000, 4000
_ROW = re.compile(r"[\s\"'|,;]*[-+.]?\d[\d.]*[\s\"',;|]+[-+.]?\d")  # starts with two numbers


@dataclass(frozen=True)
class Column:
    """A column that a table may have: its spellings without spaces, and its units."""

    names: str
    units: Mapping[str, float] = field(default_factory=dict)
    is_text: bool = False


@dataclass(frozen=True)
class Table:
    """The columns that a file holds, converted from the units in its header."""

    values: dict[str, np.ndarray]
    with_unit: set[str]
    lines: np.ndarray  # of each row, from 1


class _Header(NamedTuple):
    mostly_known: bool
    known: int
    line: int
    delimiter: str
    cells: list[str]


def parse_table(
    text: str, label: str, columns: Mapping[str, Column], example: str, decimal: str | None = None
) -> Table:
    """Return the known columns of a table. `example` is a good header, for messages."""
    lines = text.split("\n")
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"{label} has a line of over {_LONGEST_LINE} characters: not a table.")
    _, known, at, delimiter, headings = _best_header(lines, columns)
    if not known:
        problem = "has no header that names its columns" if text.strip() else "is empty"
        raise InputError(f"{label} {problem}. Start it with a line such as: {example}")
    rows, numbers = [], []
    for number, line in enumerate(lines[at + 1 :], at + 2):
        if not line.lstrip(" \t\"',;").startswith(_COMMENT):
            cells = _split(re.sub(r"(?<=[\s\d])#[^\"]*$", "", line), delimiter)
            if any(cells) and cells != headings and not re.fullmatch(r"[-=+|:,;\s]+", line):
                rows.append(cells)
                numbers.append(number)
    if rows and _is_unit_row(rows[0]):
        units = (unit.strip("()[]") for unit in [*rows.pop(0), *[""] * len(headings)])
        pairs = zip(headings, units, strict=False)
        headings = [f"{a} ({b})" if b and not a.endswith((")", "]")) else a for a, b in pairs]
        numbers.pop(0)
    found = _identify(headings, label, columns)
    while rows and not any(re.match(r"[-+.]?\d", tidy(cell)) for cell in rows[-1]):
        warn(f"{label}, line {numbers.pop()}: ignored the text {' '.join(rows.pop())[:40]!r}.")
    if not rows:
        raise InputError(f"{label} has a header but no rows. Add the values under it.")

    for row, number in zip(rows, numbers, strict=True):
        if delimiter == "\t" and len(row) > len(headings):
            row[:] = filter(None, row)  # tabs typed to line the columns up
        if any(row[len(headings) :]) or (delimiter == " " and len(row) < len(headings)):
            hint = " With decimal commas, separate the columns by semicolons." * (delimiter == ",")
            raise InputError(
                f"{label}, line {number}: {len(row)} values under {len(headings)} headings.{hint}"
            )
        row += [""] * (len(headings) - len(row))
    cells_of = {key: [tidy(row[index]) for row in rows] for key, (index, _) in found.items()}
    marks = {decimal} if decimal else decimal_marks(c for col in cells_of.values() for c in col)
    reader = _Cells(label, numbers, marks, delimiter)
    values, with_unit = {}, set()
    for key, (_, unit) in found.items():
        if columns[key].is_text:
            values[key] = np.array(cells_of[key])
            continue
        values[key], unit = reader.column(key, cells_of[key], columns[key].units, unit)
        with_unit |= {key} if unit else set()
    return Table(values, with_unit, np.array(numbers))


def is_table(text: str, columns: Mapping[str, Column]) -> bool:
    """Tell whether the text has a header of mostly these columns, with numbers under it."""
    lines = text.split("\n", _MOST_TITLE_LINES)
    header = _best_header(lines, columns)
    return header.mostly_known and any(map(_ROW.match, lines[header.line :]))


def converted(values: Any, unit: float) -> Any:
    """Return `values` times `unit`. Dividing by 1000 makes 1100 ms exactly 1.1 s."""
    return values / round(1 / unit) if unit < 0.1 else values * unit


def unit_name(text: str) -> str:
    """Return the short name of a unit, however it is spelt."""
    text = text.strip().lower()
    for pattern, short in _SPELLINGS.items():
        text = re.sub(pattern, short, text)
    return text.replace("//", "/").strip(",") if text != "/s" else "s"


@dataclass(frozen=True)
class _Cells:
    label: str
    lines: Sequence[int]
    marks: set[str]  # the decimal marks that the file is known to use
    delimiter: str

    def column(
        self, key: str, cells: list[str], units: Mapping[str, float], unit: str
    ) -> tuple[np.ndarray, str]:
        """Return a column's values in metres and seconds, and the unit that they were given in."""
        values, used = np.empty(len(cells)), set()
        for i, cell in enumerate(cells):
            suffixed = units and cell[-1:] in "%smt" and re.fullmatch(r"(.*\d) ?([a-z/%]+)", cell)
            own = unit_name(suffixed[2]) if suffixed else ""
            cell, own = (suffixed[1], own) if suffixed and own in units else (cell, unit)
            values[i] = converted(self._number(key, cell, self.lines[i]), units.get(own, 1.0))
            used.add(own)
        return values, "" if "" in used else used.pop()

    def _number(self, key: str, cell: str, line: int) -> float:
        decimal = next(iter(self.marks)) if len(self.marks) == 1 else None
        # In a file with no sign of another convention, 1.500 is one and a half.
        doubtful = "," in cell or self.marks or self.delimiter == ";"
        if decimal is None and doubtful and is_ambiguous(cell):
            raise InputError(
                f"{self.label}, line {line}: is {key} {cell} about {cell[:-4]}, or "
                f"{cell[:-4]}{cell[-3:]}? Write numbers with a decimal point and no "
                "separator for thousands."
            )
        value = to_number(cell, decimal)
        if value is None or not (np.isfinite(value) or key.endswith("_error")):
            found = f"is {cell[:40]!r}, which is not a number" if cell else "is empty"
            raise InputError(f"{self.label}, line {line}: {key} {found}. Give a number.")
        return value


def _best_header(lines: list[str], columns: Mapping[str, Column]) -> _Header:
    """Return the line, above the rows, that names most columns."""
    best = _Header(False, 0, 0, "", [])
    for at, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if best.known and _ROW.match(line):
            break
        bare = line.lstrip(" #%!/") if line.lstrip().startswith(_COMMENT) else line
        for delimiter in _DELIMITERS:
            cells = _split(bare[:_LONGEST_HEADER], delimiter)
            known = sum(_heading(cell, columns) is not None for cell in cells)
            # A title may mention columns too, but among many other words.
            header = _Header(2 * known >= sum(map(bool, cells)), known, at, delimiter, cells)
            if known >= 2 and header[:3] > best[:3]:
                best = header
    return best


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        words = re.findall(r"\"[^\"]*\"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", line)
        return [word.strip('"') for word in words]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _heading(cell: str, columns: Mapping[str, Column]) -> tuple[str, str] | None:
    """Return the column that a heading names, and its unit."""
    text = unicodedata.normalize("NFKC", cell[:100]).casefold()
    bracketed = re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]][\s*:]*", text)
    splits = [bracketed.groups()] if bracketed else [(text, "")]
    if not bracketed:
        splits += [(text[: m.start()], text[m.end() :]) for m in re.finditer(r" in |[\s_/,]", text)]
    for name, rest in splits:
        bare, unit = re.sub(r"[\W_]", "", name), unit_name(rest)
        for key, column in columns.items():
            if bare in column.names.split() and (bracketed or not rest or unit in column.units):
                return key, unit if column.units else ""
    return None


def _identify(
    headings: list[str], label: str, columns: Mapping[str, Column]
) -> dict[str, tuple[int, str]]:
    """Return the index and unit of each known column."""
    found: dict[str, tuple[int, str]] = {}
    known = [_heading(cell, columns) for cell in headings]
    for index, (cell, heading) in enumerate(zip(headings, known, strict=True)):
        if heading is None:
            continue
        key, unit = heading
        if key in found:
            raise InputError(
                f"{label}: the columns {headings[found[key][0]]!r} and {cell!r} both give {key}. "
                "Remove or rename one."
            )
        if unit and unit not in columns[key].units:
            raise InputError(
                f"{label}: the column {cell!r} has an unknown unit. "
                f"Use one of: {', '.join(columns[key].units)}."
            )
        found[key] = index, unit
    ignored = [cell for cell, heading in zip(headings, known, strict=True) if cell and not heading]
    for cell in ignored:
        for near in difflib.get_close_matches(cell.lower(), columns.keys() - found, 1, 0.8):
            raise InputError(f"{label}: there is no column {cell!r}. Did you mean '{near}'?")
    if ignored:
        warn(f"{label}: ignored the column(s) {', '.join(repr(cell[:40]) for cell in ignored)}.")
    return found


def _is_unit_row(cells: list[str]) -> bool:
    units = {unit_name(cell.strip("()[]")) for cell in cells} - {"", "1", "-", "#"}
    return bool(units) and units <= {*LENGTHS, *TIMES, *SPEEDS, "%"}
