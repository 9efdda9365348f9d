"""Keeping the warnings of a run for its result folder, while they are shown as usual."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI


class Transcript:
    """The texts of the warnings that this rank has given in a block, each once and in order."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def add(self, texts: Iterable[str]) -> None:
        """Keep these too, without showing them."""
        self.texts = list(dict.fromkeys([*self.texts, *texts]))

    def of_all_ranks(self, comm: MPI.Comm) -> list[str]:
        """The texts of all ranks, each once. Collective."""
        return list(dict.fromkeys(text for own in comm.allgather(self.texts) for text in own))


_open: contextvars.ContextVar[tuple[Transcript, ...]] = contextvars.ContextVar("open", default=())


@contextlib.contextmanager
def transcribing() -> Iterator[Transcript]:
    """Gives the transcript of the block.

    It has the package's warnings even if the caller's filters hide them. Those filters still
    decide whether one is shown or raised. No text is shown twice.
    """
    transcript = Transcript()
    filters = list(warnings.filters)
    show = warnings.showwarning
    shown: set[str] = set()

    def take(message: Any, category: type[Warning], filename: str, line: int, *_: Any) -> None:
        text = str(message)
        if text in shown:
            return
        transcript.add([text])
        with warnings.catch_warnings():
            warnings.filters = filters
            warnings.showwarning = show
            warnings.warn_explicit(message, category, filename, line)
        shown.add(text)

    token = _open.set((*_open.get(), transcript))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = take  # type: ignore[assignment]
            yield transcript
    finally:
        _open.reset(token)


def recall(earlier: Transcript) -> None:
    """Add to the open transcripts what was said about something that is now used again."""
    for transcript in _open.get():
        transcript.add(earlier.texts)
