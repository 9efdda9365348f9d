"""Finding the data, and the wanted columns, in a file as a logger wrote it."""

import difflib
import itertools
import re
import warnings
from collections import Counter
from pathlib import Path

from ..._errors import InputError
from . import dates
from .spreadsheet import NUMBER, Cells, read_sheet

Key = str | int
_NUMBER, _CLOCK, _DATE = 1, 2, 3  # The kinds of cell.
_SAMPLE = 200  # Rows from which the kind of each column is told.
_TIME = r"(?i)(elapsed[ _])?time(_\w{1,3})?|zeit"
_TIME_OR_UNIT = r"(?i)t\b|t_|time|zeit|sec|min|hour|day|year|[shd]$"


class Columns:
    """A file's table with its time, from which any column of values can be taken.

    Attributes:
        dated: Whether the times are dates or clock times.
        titles: The text above the time's columns.
    """

    def __init__(self, path: Path, time: tuple[Key, ...]) -> None:
        self._path, sheet = path, read_sheet(path)
        self.separator, self._spaced = sheet.separator, sheet.separator == " "
        data = [row for row in sheet.rows if any(map(_kind, row[1]))]
        if not data:
            raise InputError(f"{path} has no row of numbers. Save the table as CSV.")
        sample = [cells for _, cells in data[len(data) // 2 :][-_SAMPLE:]]
        self._sample = sample
        self._width = Counter(map(len, sample)).most_common(1)[0][0]
        self._kinds = [
            Counter(filter(None, (_kind(x[i]) for x in sample if i < len(x)))).most_common(1)
            for i in range(self._width)
        ]
        self._filled = sorted(
            {i for _, cells in data[1:] or data for i, x in enumerate(cells) if x}
        )
        first = self._first_row(sheet.rows)
        self._rows, self._first = sheet.rows, first
        self._above = sorted(
            [*sheet.rows[:first], *(x for x in sheet.comments if x[0] < sheet.rows[first][0])]
        )
        named = [self._find("time", key) for key in time]
        self._header = next((header for _, header in reversed(named) if header), [])
        when = [index for index, _ in named] or self._time_columns()
        # A date with no clock time of its own takes that of the next column.
        alone = not any(":" in "".join(cells[when[0] :][:1]) for cells in sample)
        if alone and [self._kind_of(i) for i in (*when, when[0] + 1)] == [_DATE, _CLOCK]:
            when.append(when[0] + 1)
        halves = ("".join(cells[when[-1] + 1 :][:1]) for cells in sample)
        if all(re.fullmatch(r"(?i)[ap]\.?m\.?", half) for half in halves):
            when.append(when[-1] + 1)
        self._when, self.dated = when, len(when) > 1 or self._kind_of(when[0]) > _NUMBER
        self.titles = " ".join(x[i] for _, x in self._above[-4:] for i in when if i < len(x))

    def numeric(self) -> dict[int, str]:
        """The header of each column beside the time that holds numbers, by its number from 1."""
        names, width = dict(enumerate(self._names())), max(len(x) for _, x in self._rows)
        found = {i + 1: names.get(i, "") for i in range(width) if self._has_numbers(i)}
        if not found:
            raise InputError(
                f"{self._path} needs a column of times and one of values. {self._listing()}"
            )
        return found

    def rows(self, column: Key | None) -> list[tuple[int, str, str]]:
        """For each row of data its line, its time as one text, and its value in ``column``."""
        path, when, first, above = self._path, self._when, self._first, list(self._above)
        what, header = (
            (self._value_column(), []) if column is None else self._find("column", column)
        )
        if what in when:
            raise InputError(
                f"{path}: time and column are both column {what + 1}. Name two columns."
            )
        width = min(len(header or self._header) or self._width, self._width)
        # Under a header, a row with a value is data, even if its time is damaged.
        while first > 1 and _kind("".join(self._rows[first - 1][1][what:][:1])) == _NUMBER:
            if not any(self._is_header(cells) for _, cells in self._rows[: first - 1]):
                break
            above.remove(self._rows[first := first - 1])
        titles = {x[when[0]] for _, x in above if len(x) > when[0]} - {""}
        repeated, rows = {tuple(cells) for _, cells in above}, []
        for line, cells in self._rows[first:]:
            if tuple(cells) not in repeated:
                if (
                    len(cells) > max(1, when[0])
                    and cells[when[0]] in titles
                    and not any(map(_kind, cells))
                ):
                    warnings.warn(
                        f"In {path}, the second table, from line {line} on, is not read.",
                        stacklevel=2,
                    )
                    break
                self._check_width(line, cells, width, column is None)
                cells = cells + [""] * (max(*when, what) + 1 - len(cells))
                rows.append((line, dates.joined([cells[i] for i in when]), cells[what]))
        return rows

    def _has_numbers(self, index: int) -> bool:
        cells = (x[index] for _, x in self._rows[self._first :] if index < len(x))
        return index not in self._when and any(map(NUMBER.fullmatch, cells))

    def _kind_of(self, index: int) -> int:
        return self._kinds[index][0][0] if index < self._width and self._kinds[index] else 0

    def _first_row(self, rows: list[Cells]) -> int:
        """The first that is like the data. Titles may hold numbers too."""
        lead = max(range(self._width), key=lambda i: min(self._kind_of(i), _CLOCK))
        least = min(self._kind_of(lead), _CLOCK)
        first = next(
            i for i, (_, x) in enumerate(rows) if lead < len(x) and _kind(x[lead]) >= least
        )
        for i, (_, cells) in enumerate(rows[first : first + 50], first):
            titles = (len(x) != self._width or not all(x) for _, x in rows[first:i])
            if self._is_header(cells) and all(titles):
                later = (j for j in range(i, len(rows)) if any(map(_kind, rows[j][1])))
                return next(later, first)
        return first

    def _is_header(self, cells: list[str]) -> bool:
        return len(cells) == self._width > 1 and all(cells) and not any(map(_kind, cells))

    def _find(self, word: str, key: Key) -> tuple[int, list[str]]:
        """The index of the "time" or the "column", and the header if that is where it was found."""
        if isinstance(key, int):
            if key - 1 not in self._filled and (word == "time" or not self._has_numbers(key - 1)):
                raise InputError(f"{self._path} has no values in column {key}. {self._listing()}")
            return key - 1, []
        spellings: list[tuple] = [(str, key), (bare, key), (_squeezed, _squeezed(key))]
        for plain, wanted in [*spellings, (lambda x: _squeezed(bare(x)), _squeezed(key))]:
            for line, cells in reversed(self._above):
                found = [i for i, cell in enumerate(cells) if plain(cell) == wanted]
                if len(found) > 1:
                    raise InputError(
                        f"{self._path}, line {line}: {key!r} stands above the columns "
                        f"{[i + 1 for i in found]}. Give the {word} by its number."
                    )
                if found and len(cells) > 1:
                    if self._spaced and len(cells) != self._width:
                        raise InputError(
                            f"{self._path}, line {line}: spaces separate {len(cells)} names and "
                            f"{self._width} columns. Give the {word} by its number."
                        )
                    return found[0], cells
        close = difflib.get_close_matches(key, self._names(), 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{self._path} has no column {key!r}.{hint} {self._listing()}")

    def _time_columns(self) -> list[int]:
        dated = [i for i in range(self._width) if self._kind_of(i) > _NUMBER]
        if len(dated) == 1 or [self._kind_of(i) for i in dated] == [_DATE, _CLOCK]:
            return dated
        names = dict(enumerate(self._names()))
        called = [i for i, name in names.items() if re.fullmatch(_TIME, bare(name))]
        if len(called) == 1 and not dated:
            return called
        # Of several columns, a first that counts the rows is the time only if it says so.
        name, cells = (
            names.get(self._filled[0], "t"),
            (x[self._filled[0] :][:1] for x in self._sample),
        )
        numbers = [int(x[0]) for x in cells if x and x[0].isdecimal()]
        rising = len(numbers) == len(self._sample) and all(
            b == a + 1 for a, b in itertools.pairwise(numbers)
        )
        counts = len(self._filled) > 2 and rising and not re.match(_TIME_OR_UNIT, name)
        if dated or counts:
            raise InputError(
                f"{self._path}: say which column is the time, with time = ... {self._listing()}"
            )
        return self._filled[:1]

    def _value_column(self) -> int:
        others = [i for i in self._filled if i not in self._when]
        numeric = [i for i in others if self._kind_of(i) == _NUMBER] or others
        if len(numeric) != 1:
            raise InputError(
                f"{self._path} has {len(self._filled)} column(s). It must have two columns, time "
                'and value, or the series must choose: { file = "...", column = 2 }. With decimal '
                f"commas, separate the columns by semicolons. {self._listing()}"
            )
        return numeric[0]

    def _check_width(self, line: int, cells: list[str], width: int, alone: bool) -> None:
        """A cell too many or too few would shift the others into the wrong columns."""
        extra = any(NUMBER.fullmatch(cell) for cell in cells[width:])
        lacking = self._spaced and 1 < len(cells) < width and not alone and _kind(cells[0])
        if extra or lacking:
            raise InputError(
                f"{self._path}, line {line}: it has {len(cells)} cells for {width} columns. Mend "
                "it. With decimal commas, separate the columns by semicolons."
            )

    def _names(self) -> list[str]:
        wide = [x for _, x in self._above if len(x) >= self._width and not any(map(_kind, x))]
        return max(wide, key=lambda cells: len(set(cells)), default=[])

    def _listing(self) -> str:
        names = [f"{i} {name[:40]!r}" for i, name in enumerate(self._names(), 1) if name]
        return f"Its columns are: {', '.join(names[:80])}." if names else "It has no header."


def _kind(cell: str) -> int:
    """0 for text."""
    if NUMBER.fullmatch(cell):
        return (
            _DATE
            if len(cell) in (8, 10, 12, 14) and cell.isdecimal() and dates.parse(cell)
            else _NUMBER
        )
    stamp = dates.parse(cell) if any(map(str.isdigit, cell)) else None
    return 0 if stamp is None else _DATE if stamp.date else _CLOCK


def bare(name: str) -> str:
    """Without its unit."""
    return re.split(r"[,(\[/]", name)[0].strip()


def _squeezed(name: str) -> str:
    return "".join(name.casefold().split()).lstrip("#") or name
