"""Matplotlib without a display, and without pyplot's global state."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..files import replacing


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


def literal(name: str) -> str:
    """A user's name as a label. Dollars would start mathematics, and _ would hide it."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")[:60]
