"""Matplotlib without a display, and without pyplot's global state."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..files import replacing

Units = Mapping[str, str] | None


def new_figure(width: float = 6.4, height: float = 4.6) -> Any:
    # With no writable home, Matplotlib complains and then uses a temporary folder.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure((width, height), dpi=130, layout="constrained")).figure


@contextlib.contextmanager
def drawing(path: Path, width: float = 6.4, height: float = 4.6) -> Iterator[Any]:
    """A figure that is saved at the end of the block, in the format that the suffix names."""
    figure = new_figure(width, height)
    with warnings.catch_warnings(), replacing(path) as partial:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield figure
        figure.savefig(partial, format=path.suffix[1:] or "png")


def labelled(name: str, units: Units, kind: str) -> str:
    """A name with the unit of its kind, if one is given."""
    unit = (units or {}).get(kind)
    return literal(f"{name} ({unit})" if unit else name)


def time_label(t: float, units: Units, digits: int = 6) -> str:
    """Such as t = 2 h."""
    return f"t = {t:.{digits}g} {(units or {}).get('time', '')}".rstrip()


def literal(name: str) -> str:
    """A user's name as a label. Dollars would start mathematics, and _ would hide it."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")[:60]
