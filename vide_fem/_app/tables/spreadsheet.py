"""Tables of numbers as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from ..._errors import InputError
from ..files import read_text

MAX_BYTES = 100_000_000
# Minus signs, fixed spaces, and the wide forms of ASCII.
_PLAIN = {0x2212: "-", 0xA0: " "} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1B)}
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# A line that starts with a spreadsheet's error value, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/?[AV]|#)(.*)$")
Row = tuple[int, list[float | str]]
Cells = tuple[int, list[str]]


class Sheet(NamedTuple):
    """The lines of a file that hold anything, each with its number and its cells."""

    rows: list[Cells]
    comments: list[Cells]
    separator: str


def read_sheet(path: Path) -> Sheet:
    """Commas, semicolons, tabs, bars or spaces may separate the cells."""
    text = read_text(path, MAX_BYTES).translate(_PLAIN)
    if text.startswith(("PK\x03\x04", "\xd0\xcf")):
        raise InputError(f"{path} is a workbook or an archive. Save the table as CSV.")
    whole = re.sub(r'(?m)^("?sep=|```).*$', "", text)
    text = _COMMENT.sub("", whole)
    sample = "\n".join([x for x in text[-20_000:].splitlines() if x.strip()][-50:])
    bare = re.sub(r'"[^"]*"', "", sample).splitlines()
    bare = [line for line in bare if re.search(r"\d", line)] or bare
    mark = next((x for x in ";\t|," if 2 * sum(x in line for line in bare) > len(bare)), " ")
    if mark == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    try:
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}.") from None
    comments = [
        (line, [cell.strip(' "') for cell in found[1].split(mark.strip(" ") or None)])
        for line, content in enumerate(whole[:100_000].split("\n"), 1)
        if (found := _COMMENT.match(content))
    ]
    return Sheet([(line, row) for line, row in rows if any(row)], comments, mark)


def read_table(path: Path) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and each row with its line number. Cells that are no number stay text.

    Titles, units, comments, empty rows and empty columns are passed over.
    """
    rows = read_sheet(path).rows
    first = next((i for i, (_, row) in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers. Save the table as CSV.")
    above = rows[max(first - 2, 0) : first]
    if len(above) == 2 and _is_names(above[0][1]) and not _is_names(above[1][1]):
        above.pop()  # A row of units.
    table = above[-1:] + rows[first:]
    used = sorted({i for _, row in table for i, cell in enumerate(row) if cell})
    table = [(line, [row[i] if i < len(row) else "" for i in used]) for line, row in table]
    header = table.pop(0)[1] if first else None
    check_decimal_marks(path, table)
    for line, cell in ((line, cell) for line, row in table for cell in row):
        if re.fullmatch(r"\([\d.,]+\)", cell):
            raise InputError(
                f"{path}, line {line}: {cell!r} may be a negative number, as accounts write them. "
                "Write it with a minus sign, or without brackets."
            )
    return header, [(line, [_value(cell) for cell in row]) for line, row in table]


def _holds_data(row: list[str]) -> bool:
    """Whether the row starts with a number, or is mostly numbers."""
    kinds = [bool(NUMBER.fullmatch(cell)) for cell in row if cell]
    return kinds[0] or (2 * sum(kinds) >= len(kinds) > 1 and not row[0].endswith(":"))


def _is_names(row: list[str]) -> bool:
    return all(re.fullmatch(r"[^\W\d][\w.]*", cell) for cell in row if cell)


def _value(cell: str) -> float | str:
    if not NUMBER.fullmatch(cell):
        return cell
    return int(cell) if re.fullmatch(r"[-+]?\d{1,15}", cell) else float(cell.replace(",", "."))


def check_decimal_marks(path: Path, rows: list[Cells]) -> None:
    """Refuse commas that may group thousands."""
    numbers = [(line, cell) for line, row in rows for cell in row if NUMBER.fullmatch(cell)]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (grouped or any("." in cell for _, cell in numbers)):
        raise InputError(
            f"{path}, line {commas[0][0]}: in {commas[0][1]!r} the comma may be a decimal mark or "
            "may group thousands. Save all numbers with decimal points and no grouping."
        )
