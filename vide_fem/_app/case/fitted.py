"""The numbers of a case that a fit varies, and the case with their new values."""

import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._errors import InputError
from .case import Case
from .document import FORMAT, overridden
from .values import Table

_RANGES = {"alpha": (0.0, 1.0), "order": (0.0, 2.0)}
_RANGES |= dict.fromkeys(["kappa", "tau", "rates", "capacity", "transfer"], (0.0, math.inf))


def start_of(name: str, case: Case, document: Table) -> tuple[str, float]:
    """The name as the case spells it, and its value there."""
    marked = overridden(document, {name: ...})
    place = next(place for place, value in _entries(marked, ()) if value is ...)
    if place[0] == "parameters":
        if place[1] in case.values.unused():
            raise InputError(
                f"nothing depends on the parameter {place[1]}, so it cannot be fitted. Use it in "
                "an expression."
            )
        return place[1], case.values.numbers[place[1]]
    try:
        return name, case.values.number(name, dict(_entries(document, ()))[place])
    except (KeyError, InputError):
        raise InputError(
            f"{name} is not one number in the case, so a fit has no start for it. Write it with a "
            "parameter, and vary that."
        ) from None


def natural_bounds(name: str, document: Table) -> tuple[float, float]:
    """Those of the keys whose whole value it is, such as 0 to 1 for an alpha."""
    low, high = -math.inf, math.inf
    for place, value in _entries(overridden(document, {name: name}), ()):
        if place[0] in ("equation", "memory", "boundary") and str(value).strip() == name:
            key = place[1] if place[0] == "equation" else place[2]
            scalar = place[:2] == ("equation", "diffusion") and type(place[-1]) is str
            own = _RANGES.get("capacity" if scalar else key, (low, high))
            low, high = max(low, own[0]), min(high, own[1])
    return low, high


def fitted_text(case: Case, document: Table, values: dict[str, float], folder: Path) -> str:
    """The case with these values, as TOML for a file in ``folder``."""
    result = overridden(document, values)

    def moved(file: Path) -> str:
        return Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()

    result["mesh"] |= {key: moved(x) for key, x in case.mesh.items() if isinstance(x, Path)}
    for name, source in case.series.items():
        entry = result["series"][name]
        others = (
            {x: y for x, y in entry.items() if x.lower() != "file"} if type(entry) is dict else {}
        )
        result["series"][name] = {"file": moved(source.file), **others}
    lines = [f"# {_value(case.path.name)} with fitted values of {_value(', '.join(values))}."]
    lines.append(f"format = {FORMAT}")
    for section, content in result.items():
        for table in content if isinstance(content, list) else filter(None, [content]):
            lines += ["", f"[[{section}]]" if isinstance(content, list) else f"[{section}]"]
            lines += [_pair(*item) for item in table.items()]
    return "\n".join([*lines, ""])


def _entries(data: Any, place: tuple) -> Iterator[tuple[tuple, Any]]:
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _entries(value, (*place, key))
    else:
        yield place, data


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
