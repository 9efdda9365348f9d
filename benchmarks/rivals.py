"""Time to reach a given error in 1D, against the packages voles and pycaputo.

The problem is u' + beta * L u = 0 with alpha = 0.5 and u0 = 4 x (1 - x), where L is the P1
Laplacian. It is also the Caputo equation D^1.5 u = -L u. The error is that of the time
discretisation at t = 1, in the maximum norm. Each package works harder until it reaches 1e-8 or
a run takes over 10 s: vide_fem by its tolerance, the others by their steps. voles runs with each of
several degrees, and its best time counts.
"""

import functools
import sys
import time
import timeit
from pathlib import Path

import vide_fem as vf

import mpmath
import numpy as np
import ufl
import voles
from dolfinx import fem
from matplotlib.figure import Figure
from pycaputo import controller, derivatives, events, stepping
from pycaputo.fode import caputo
from scipy import linalg

ALPHA, ERRORS, PATIENCE = 0.5, (1e-4, 1e-6, 1e-8), 10.0
VOLES = [(3, 1), (4, 2), (5, 2), (5, 3)]  # Points in a step, at most 5, and the grading's order.


class Line:
    def __init__(self, cells):
        V = fem.functionspace(vf.box_domain([cells]).mesh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
        forms = [u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx]
        self.problem = vf.Problem(
            V,
            memory=[(vf.TemperedKernel(ALPHA), forms[1])],
            u0=lambda x: 4 * x[0] * (1 - x[0]),
            bcs=[vf.Dirichlet(0.0)],
        )
        self.free = np.abs(x - 0.5) < 0.5 - 1e-9
        M, K = (fem.assemble_matrix(fem.form(a)).to_dense()[self.free][:, self.free] for a in forms)
        self.L, self.u0 = np.linalg.solve(M, K), (4 * x * (1 - x))[self.free]
        rates, modes = linalg.eigh(K, M)
        self.exact = modes @ ([_mittag_leffler(r) for r in rates] * (modes.T @ M @ self.u0))

    def vide_fem(self, level):
        return vf.solve(self.problem, vf.Adaptive(1.0, 10.0 ** -(2 + level / 2))).u.x.array[
            self.free
        ]

    def voles(self, level, points, order):
        """Collocation at Radau points, on a mesh graded for a solution like t^1.5."""
        N = _steps(level)
        values = voles.function_solve_VIDE(
            kernel=lambda r: np.multiply.outer(-vf.TemperedKernel(ALPHA)(r), self.L),
            soln_init_value=self.u0,
            mesh_breakpoints=voles.optimal_graded_mesh(alpha=1 - ALPHA, T=1.0, M=N, order=order),
            coll_nodes=voles.radau_iia_nodes(points),
            kernel_singularity={0.0: 1 - ALPHA},
            show_warnings=False,
        )
        return values[-1, -1]

    def pycaputo(self, level):
        """The implicit trapezoidal rule, given a linear solve as its manual advises."""
        L, N = self.L, _steps(level)

        class Linear(caputo.Trapezoidal):
            def solve(self, t, y0, c, r):
                return np.linalg.solve(np.eye(len(L)) + c[:, None] * L, r)

        method = Linear(
            ds=(derivatives.CaputoDerivative(1 + ALPHA),) * len(L),
            control=controller.make_fixed_controller(1 / N, tstart=0.0, tfinal=1.0),
            source=lambda t, y: -L @ y,
            source_jac=None,
            y0=(self.u0,),  # The initial rate is 0.
        )
        done = [
            e for e in stepping.evolve(method, dtinit=1 / N) if isinstance(e, events.StepCompleted)
        ]
        return done[N].y


def _mittag_leffler(rate):
    """E_(1 + alpha)(-rate), by its series with enough digits."""
    reach = rate ** (1 / (1 + ALPHA))
    with mpmath.workdps(30 + int(reach / 2)):
        z, order = -mpmath.mpf(rate), mpmath.mpf(1 + ALPHA)
        return float(sum(z**k * mpmath.rgamma(order * k + 1) for k in range(int(2 * reach) + 40)))


def _steps(level):
    return round(4 * 2 ** (level / 2))


def _runs(solve, exact):
    """Seconds and error at each level of effort."""
    solve(0)  # Compiles and imports.
    runs = []
    while not runs or (runs[-1][1] > ERRORS[-1] and runs[-1][0] < PATIENCE):
        attempt = functools.partial(solve, len(runs))
        began = time.perf_counter()
        error = np.nan_to_num(np.abs(attempt() - exact).max(), nan=np.inf)
        seconds = time.perf_counter() - began
        if seconds < 0.5:
            seconds = min(timeit.repeat(attempt, number=1, repeat=3))
        runs.append((seconds, error))
    return runs


def _front(runs):
    """The runs that are more accurate than every quicker one."""
    return [(t, e) for t, e in sorted(runs) if e < min([1, *(b for a, b in runs if a < t)])]


def main(out):
    figure = Figure((9, 3.8), dpi=110, layout="constrained")
    for axes, cells in zip(figure.subplots(1, 2, sharey=True), (9, 64), strict=True):
        line = Line(cells)
        degrees = [functools.partial(line.voles, points=p, order=q) for p, q in VOLES]
        packages = {"vide_fem": [line.vide_fem], "pycaputo": [line.pycaputo], "voles": degrees}
        if cells > 9:
            del packages["voles"]  # It takes singular kernels for 8 unknowns at most.
        for name, solvers in packages.items():
            runs = _front([run for solve in solvers for run in _runs(solve, line.exact)])
            times = [next((f"{t:.3g} s" for t, e in runs if e < x), "not reached") for x in ERRORS]
            found = "".join(f"{x:.0e}: {t:<13}" for x, t in zip(ERRORS, times, strict=True))
            last = f"best: {runs[-1][1]:.1e} in {runs[-1][0]:.3g} s"
            print(f"{cells:>2} cells, {name:<9} {found} {last}", flush=True)
            axes.loglog(*np.transpose(runs), "o-", markersize=4, label=name)
        axes.set(title=f"{cells} cells", xlabel="seconds", ylabel="error at t = 1")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(out / "work_precision.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
