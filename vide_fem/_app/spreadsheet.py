"""Tables of numbers as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from .._errors import InputError
from .files import read_text

MAX_BYTES = 100_000_000
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
Row = tuple[int, list[float | str]]


def read_table(path: Path) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and each row with its line number. Cells that are no number stay text.

    Commas, semicolons, tabs or spaces may separate the cells. Titles, units, comments,
    empty rows and empty columns are passed over.
    """
    text = read_text(path, MAX_BYTES).replace("\u2212", "-").replace("\xa0", " ")
    # A line that starts with a spreadsheet's error value, such as #DIV/0!, is no comment.
    text = re.sub(r'(?m)^("?sep=.*|[ \t]*#(?![A-Z/0]+[!?]|N/?[AV]|#).*)$', "", text)
    sample = "\n".join([x for x in text[-20_000:].splitlines() if x.strip()][-50:])
    bare = re.sub(r'"[^"]*"', "", sample).splitlines()
    marks = [mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) > len(bare)]
    if not marks:
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=[*marks, " "][0], skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row)]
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
    _check_decimal_marks(path, table)
    return header, [(line, [_value(cell) for cell in row]) for line, row in table]


def read_series(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Times and values from a table of two columns."""
    _, rows = read_table(path)
    for line, row in rows:
        if len(row) != 2:
            raise InputError(
                f"{path} must have two columns, time and value, and has {len(row)}. With decimal "
                "commas, separate the columns by semicolons."
            )
        for cell in row:
            if isinstance(cell, str) or not np.isfinite(cell):
                raise InputError(
                    f"{path}, line {line}: {cell!r} is not a number. Mend or delete it."
                )
    times, values = np.array([row for _, row in rows], dtype=float).T
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"{path}, line {rows[i + 1][0]}: the time {times[i + 1]:g} does not come after "
            f"{times[i]:g}. Sort the rows by time, and list each time once."
        )
    return times, values


def _holds_data(row: list[str]) -> bool:
    """Whether the row starts with a number, or is mostly numbers."""
    kinds = [bool(_NUMBER.fullmatch(cell)) for cell in row if cell]
    return kinds[0] or (2 * sum(kinds) >= len(kinds) > 1 and not row[0].endswith(":"))


def _is_names(row: list[str]) -> bool:
    return all(re.fullmatch(r"[^\W\d][\w.]*", cell) for cell in row if cell)


def _value(cell: str) -> float | str:
    if not _NUMBER.fullmatch(cell):
        return cell
    return int(cell) if re.fullmatch(r"[-+]?\d{1,15}", cell) else float(cell.replace(",", "."))


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    numbers = [(line, cell) for line, row in rows for cell in row if _NUMBER.fullmatch(cell)]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (grouped or any("." in cell for _, cell in numbers)):
        raise InputError(
            f"{path}, line {commas[0][0]}: in {commas[0][1]!r} the comma may be a decimal mark or "
            "may group thousands. Save all numbers with decimal points and no grouping."
        )
