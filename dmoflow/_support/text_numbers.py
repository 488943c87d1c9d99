"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

_SPACES = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan)", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


def tidy(cell: str) -> str:
    """Return a cell without its padding, typographic signs and spaces between thousands."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
        cell = re.sub("[\u2212\u2010-\u2013]", "-", re.sub("[\u200b-\u200f]", "", cell))
    cell = cell.strip().lower().removeprefix("=").strip("'\"")
    return _SPACES.sub("", cell) if " " in cell or "'" in cell or "\u2019" in cell else cell


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some tidy cell can only mean as its decimal mark."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and cell[last] not in marks and not is_ambiguous(cell):
            repeated = cell.count(cell[last]) > 1
            if to_number(cell, None) is not None:
                marks.add({".": ",", ",": "."}[cell[last]] if repeated else cell[last])
    return marks


def is_ambiguous(cell: str) -> bool:
    """Tell whether a tidy cell, such as 1,500, reads both with decimals and with thousands."""
    return _EITHER.fullmatch(cell) is not None


def to_number(cell: str, decimal: str | None) -> float | None:
    """Return the number in a tidy cell, or None. `decimal` settles an ambiguous one."""
    grouped = _GROUPED.fullmatch(cell)
    if grouped and not (is_ambiguous(cell) and decimal in (grouped[1], None)):
        cell = cell.replace(grouped[1], "")
    cell = cell.replace(",", ".").replace("d", "e")  # Fortran writes 1.5d3
    return float(cell) if _PLAIN.fullmatch(cell) else None
