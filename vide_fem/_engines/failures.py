"""What a run says when a step fails, in any scheme."""

from mpi4py import MPI

import numpy as np

from .._errors import SolveError
from .._space.parallel import anywhere

BLOW_UP = "The solution may blow up here; if it does not, take shorter steps or use Adaptive"


def at_time(t: float, message: str) -> SolveError:
    """An error for a run that has reached ``t``."""
    error = SolveError(message)
    error.t = t
    return error


def in_step(error: SolveError, start: float, end: float) -> SolveError:
    """The error, with the step in which it arose."""
    return at_time(start, f"In the step from t = {start:.9g} to {end:.9g}: {error}.")


def stalled(t: float, k: float) -> SolveError:
    """For automatic steps that get nowhere."""
    return at_time(
        t,
        f"The tolerance cannot be met after t = {t:.9g}, where the steps have shrunk to {k:.1e}. "
        "The solution or the data probably blow up there. If they do not, raise the tolerance.",
    )


def why_not_finite(
    comm: MPI.Comm, boundary: np.ndarray, source: np.ndarray, weights: np.ndarray
) -> str:
    """Which of the inputs of a step made its residual NaN or infinite. Collective."""
    for what, values in (("A Dirichlet value", boundary), ("The source f", source)):
        if anywhere(comm, not np.isfinite(values).all()):
            return f"{what} is NaN or infinite. Check its expression at this time"
    if not np.isfinite(weights).all():
        return "A memory kernel is NaN or infinite. Check its methods"
    return "The solution has become NaN or overflowed. Check the signs of the forms"
