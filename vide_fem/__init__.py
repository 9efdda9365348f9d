"""Finite elements for evolution equations with memory, on FEniCSx."""

from . import _environment  # noqa: F401
from ._errors import InputError, Interrupted, SolveError
from ._space import parallel as _parallel
from ._space.clock import TimeSeries
from ._space.manufactured import manufacture
from ._space.mesh.box import box_domain
from ._space.mesh.domain import Domain
from ._space.mesh.read import read_mesh
from ._space.problem import Dirichlet, Problem
from ._stepping.checkpoints import Checkpoints
from ._stepping.loop import solve, steps
from ._stepping.scheme import CrankNicolson
from ._stepping.state import Result, State
from ._stepping.stats import Stats
from ._time.grids import Adaptive, Graded
from ._time.kernels import Kernel, PronyKernel, TemperedKernel
from ._version import __version__

__all__ = [
    "Adaptive",
    "Checkpoints",
    "CrankNicolson",
    "Dirichlet",
    "Domain",
    "Graded",
    "InputError",
    "Interrupted",
    "Kernel",
    "Problem",
    "PronyKernel",
    "Result",
    "SolveError",
    "State",
    "Stats",
    "TemperedKernel",
    "TimeSeries",
    "__version__",
    "box_domain",
    "manufacture",
    "read_mesh",
    "solve",
    "steps",
]

_parallel.one_blas_thread_per_rank()
_parallel.end_job_on_uncaught_error()
