"""Time to reach a given error in 1D, against the packages voles and pycaputo.

The problem is u' + beta * L u = 0 with alpha = 0.5 and u0 = 4 x (1 - x), where L is the P1
Laplacian. It is also the Caputo equation D^1.5 u = -L u. A second problem is subdiffusion,
D^0.5 u = -L u. The error is that of the time discretisation at t = 1, in the maximum norm. Each
package works harder until it reaches 1e-8 or a run takes over 10 s: vide_fem by its tolerance, the
others by their steps. They run with each of several methods, and the best time counts.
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
from scipy import linalg, special

ALPHA, ERRORS, PATIENCE = 0.5, (1e-4, 1e-6, 1e-8), 10.0
VOLES = [(3, 1), (4, 2), (5, 2), (5, 3)]  # Points in a step, at most 5, and the grading's order.
PYCAPUTO = [(caputo.Trapezoidal, r) for r in (1.5, 2, 3)] + [(caputo.L1, 2), (caputo.L1, 3)]


class Line:
    def __init__(self, cells, order):
        V = fem.functionspace(vf.box_domain([cells]).mesh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, 0]
        forms = [u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx]
        self.order, terms = order, {"terms": [(vf.Derivative(order), forms[0])], "A": forms[1]}
        self.problem = vf.Problem(
            V,
            **(terms if order < 1 else {"memory": [(vf.TemperedKernel(ALPHA), forms[1])]}),
            u0=lambda x: 4 * x[0] * (1 - x[0]),
            bcs=[vf.Dirichlet(0.0)],
        )
        self.free = np.abs(x - 0.5) < 0.5 - 1e-9
        M, K = (fem.assemble_matrix(fem.form(a)).to_dense()[self.free][:, self.free] for a in forms)
        self.L, self.u0 = np.linalg.solve(M, K), (4 * x * (1 - x))[self.free]
        rates, modes = linalg.eigh(K, M)
        decay = special.erfcx(rates) if order == 0.5 else [_mittag_leffler(r) for r in rates]
        self.exact = modes @ (decay * (modes.T @ M @ self.u0))

    def vide_fem(self, level, degree=None):
        grid, scheme = vf.Adaptive(1.0, 10.0 ** -(2 + level / 2)), vf.DiscontinuousGalerkin(degree)
        return vf.solve(self.problem, grid, scheme=scheme).u.x.array[self.free]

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

    def pycaputo(self, level, kind=caputo.Trapezoidal, grading=1):
        """An implicit method, given a linear solve as its manual advises."""
        L, N = self.L, _steps(level)

        class Linear(kind):
            def solve(self, t, y0, c, r):
                return np.linalg.solve(np.eye(len(L)) + c[:, None] * L, r)

        control = controller.make_fixed_controller(1 / N, tstart=0.0, tfinal=1.0)
        if grading != 1:
            control = controller.make_graded_controller(0.0, 1.0, N, r=grading)
        method = Linear(
            ds=(derivatives.CaputoDerivative(self.order),) * len(L),
            control=control,
            source=lambda t, y: -L @ y,
            source_jac=None,
            y0=(self.u0,),  # The initial rate is 0.
        )
        happened = stepping.evolve(method, dtinit=N**-grading)
        done = [e for e in happened if isinstance(e, events.StepCompleted)]
        assert abs(done[N].t - 1) < 1e-9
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
    figure, cases = (
        Figure((12, 3.8), dpi=110, layout="constrained"),
        [(9, 1.5), (64, 1.5), (64, 0.5)],
    )
    for axes, (cells, order) in zip(figure.subplots(1, 3, sharey=True), cases, strict=True):
        line, title = Line(cells, order), f"order {order}, {cells} cells"
        packages = {"vide_fem": [line.vide_fem], "pycaputo": [line.pycaputo]}
        if order < 1:
            packages["degree 6"] = [functools.partial(line.vide_fem, degree=6)]
            packages["pycaputo"] += [
                functools.partial(line.pycaputo, kind=kind, grading=r) for kind, r in PYCAPUTO
            ]
        if cells == 9:  # It takes singular kernels for 8 unknowns at most.
            packages["voles"] = [functools.partial(line.voles, points=p, order=q) for p, q in VOLES]
        for name, solvers in packages.items():
            runs = _front([run for solve in solvers for run in _runs(solve, line.exact)])
            times = [next((f"{t:.3g} s" for t, e in runs if e < x), "not reached") for x in ERRORS]
            found = "".join(f"{x:.0e}: {t:<13}" for x, t in zip(ERRORS, times, strict=True))
            last = f"best: {runs[-1][1]:.1e} in {runs[-1][0]:.3g} s"
            print(f"{title:<20} {name:<9} {found} {last}", flush=True)
            axes.loglog(*np.transpose(runs), "o-", markersize=4, label=name)
        axes.set(title=title, xlabel="seconds", ylabel="error at t = 1")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(out / "work_precision.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
