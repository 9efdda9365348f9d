"""The keywords of an Abaqus file, each with its options and data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..text import with_includes

_UNQUOTED_COMMA = re.compile(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)')
_READ = r"node|element|nset|elset|surface"


class Card(NamedTuple):
    """The keyword and the names of options are in capitals, with no spaces."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def rows(self) -> list[list[str]]:
        """The entries of each line. A blank one is empty, and those at the end are dropped."""
        lines = (line.rstrip(", \t") for line in self.lines)
        split = (_UNQUOTED_COMMA.split(x) if '"' in x else x.split(",") for x in lines)
        return [[entry.strip().strip('"') for entry in row] for row in split]


def read_cards(path: Path) -> list[Card]:
    cards: list[Card] = []
    for line in with_includes(path, _with_files):
        if line.startswith("*"):
            keyword, *entries = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
            pairs = (entry.partition("=") for entry in entries)
            options = {_plain(key): value.strip().strip('"') for key, _, value in pairs}
            cards.append(Card(_plain(keyword), options, []))
        elif cards:
            cards[-1].lines.append(line)
    return cards


def _plain(word: str) -> str:
    return "".join(word.upper().split())


def _with_files(lines: list[str]) -> Iterator[str | Path]:
    kept = [x for line in lines if (x := line.strip()) and not x.startswith("**")]
    for i, line in enumerate(kept):
        if not line.startswith("*"):
            if line:
                yield line
            continue
        # A keyword's line goes on after a comma, unless data follow.
        while (
            line.endswith(",") and i + 1 < len(kept) and re.match(r"[A-Za-z][\w ]*=", kept[i + 1])
        ):
            i += 1
            line, kept[i] = line + kept[i], ""
        file = re.search(r',\s*input\s*=\s*("[^"]*"|[^,]*)', line, re.I)
        if not re.match(r"\*\s*include\b", line, re.I):
            yield line
        if file and re.match(rf"\*\s*(include|{_READ})\s*,", line, re.I):
            yield Path(file[1].strip().strip('"'))
