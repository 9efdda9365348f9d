"""Progress on standard error: a bar on a terminal, sparse plain lines in a log."""

import os
import sys
from time import monotonic

from mpi4py import MPI

from tqdm import tqdm


class Progress:
    """Shows, on rank 0, how much of a task is done."""

    def __init__(self, comm: MPI.Comm, shown: bool) -> None:
        self._shown = shown and comm.rank == 0
        self._began = self._printed_at = monotonic()
        self._printed = -1
        self._bar = None
        if self._shown and _on_terminal():
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
            self._bar = tqdm(total=1.0, bar_format=layout, ncols=78, miniters=0)

    def update(self, fraction: float, text: str) -> None:
        """In a log, print a line for each tenth, and at least one in ten minutes."""
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(min(fraction, 1.0) - self._bar.n)
        elif self._shown:
            now, tenth = monotonic(), int(10 * fraction)
            if tenth > self._printed or now - self._printed_at > 600:
                line = f"{fraction:4.0%}  {text}  ({now - self._began:.1f} s)"
                print(line, file=sys.stderr, flush=True)
                self._printed, self._printed_at = tenth, now

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()


def _on_terminal() -> bool:
    """Whether standard error ends at a terminal, even through the pipes of mpirun."""
    if sys.stderr.isatty():
        return True
    if not any(name in os.environ for name in ("PMI_RANK", "PMIX_RANK")):
        return False
    try:
        process = os.getppid()
        while process > 1:
            with open(f"/proc/{process}/stat") as file:
                name, rest = file.read().split("(", 1)[1].rsplit(")", 1)
            if name.startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(rest.split()[1])
    except OSError:
        pass
    return False
