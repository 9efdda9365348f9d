"""A seeded family of hard problems, each with a reference that takes no time steps of ours.

The references solve the same finite element system with dense matrices: linear ones by inverting
the Laplace transform, and the others as ordinary differential equations.
"""

import itertools
import random

import vide_fem as vf

import numpy as np
import ufl
from dolfinx import fem
from scipy import integrate

from helpers import Space


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def contour(T, reach, growth):
    """Points and weights: up a line right of the poles to ``reach``, then off to the left."""
    up = growth + 1 / T + 1j * np.linspace(0, reach, int(reach * T / 2) + 2)
    away = up[-1] + np.exp(0.8j * np.pi) / T * 1.5 ** np.arange(-1, 200)
    edges, (s, w) = np.append(up, away), np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + s)).ravel(), (half * w).ravel()


def step(on, height=1.0):
    """A part of the data: the time at which it is switched on, a UFL function of the time since
    then and of `Space.number`, and its transform."""
    return on, lambda t, n: n(height), lambda z: height / z


def sine(on, rate):
    return on, lambda t, n: ufl.sin(n(rate) * t), lambda z: rate / (z * z + rate * rate)


def data(s, parts):
    t, n = s.t, s.number
    return sum(ufl.conditional(t > n(on), f(t - n(on), n), 0) for on, f, _ in parts)


def bump(dim):
    return lambda x: (1 + x[0]) * np.prod(np.sin(np.pi * x[:dim]), axis=0)


def inverted(U, z, weights, load, wall, times):
    """``U`` has, at each point of a contour, the responses to the start, a load and a wall."""
    parts = [(0, 0.0, 1.0)] + [(1, on, F(z)) for on, _, F in load]
    parts += [(2, on, F(z)) for on, _, F in wall]
    total = np.zeros((len(times), U.shape[1]))
    for side, on, factor in parts:
        after = times > on * (1 + 1e-13)
        waves = np.exp(np.outer(times[after] - on, z)) * weights * factor
        total[after] += (waves @ U[:, :, side]).imag / np.pi
    return total


def relative_error(found, expected, M):
    """The largest norm of the rows' errors, over that of the rows."""
    error, size = (np.sum(x @ M * x, axis=1).max() ** 0.5 for x in (found - expected, expected))
    return error / size


class Linear:
    """A linear problem on the unit interval or square. ``load`` and ``wall`` list parts such as
    `step`."""

    def __init__(self, s, T, kernel, A, B, start, load=(), wall=(), poles=(250, 0)):
        self.s, self.T, self.parts, self.poles = s, T, (kernel, A, B, load, wall), poles
        self.shape = ufl.exp(-20 * (s.x[0] - 0.3) ** 2) * s.v
        self.problem = s.problem(
            A=A,
            memory=[(kernel, B)],
            u0=start,
            f=data(s, load) * self.shape * ufl.dx if load else None,
            bcs=[vf.Dirichlet(data(s, wall) if wall else 0.0)],
        )

    def reference(self, times):
        s, (kernel, A, B, load, wall) = self.s, self.parts
        x = s.V.tabulate_dof_coordinates()
        free = ~np.any(np.abs(np.abs(x - 0.5) - 0.5)[:, : s.mesh.topology.dim] < 1e-9, axis=1)
        M, B, u0 = dense(s.mass), dense(B), self.problem.u0(x.T)
        z, weights = contour(self.T, *self.poles)
        S = z[:, None, None] * M + (z[:, None, None] + kernel.kappa) ** -kernel.alpha * B
        S = (S if A is None else S + dense(A))[:, free]
        sides = np.broadcast_arrays(
            (M @ u0)[free], vector(self.shape * ufl.dx)[free], -S[:, :, ~free].sum(axis=2)
        )
        U = np.zeros((len(z), len(x), 3), dtype=complex)
        U[:, free] = np.linalg.solve(S[:, :, free], np.stack(sides, axis=2))
        U[:, ~free, 2] = 1
        return inverted(U, z, weights, load, wall, times)


class Semilinear:
    """u' + A u + w exp(-r t) * B u = source(u, t), insulated."""

    def __init__(self, s, T, A, B, source, start):
        self.s, self.T, self.parts, self.kernel = s, T, (A, B), vf.PronyKernel([0.5], [2.0])
        self.problem = s.problem(
            A=A, memory=[(self.kernel, B)], f=lambda u: source(u) * s.v * ufl.dx, u0=start, bcs=[]
        )

    def reference(self, times):
        s, u = self.s, fem.Function(self.s.V)
        inverse, f = np.linalg.inv(dense(s.mass)), fem.form(self.problem.f(u))
        A, B = map(dense, self.parts)

        def rate(t, y):
            (u.x.array[:], past), s.t.value = np.split(y, 2), t
            force = fem.assemble_vector(f).array - A @ u.x.array - 0.5 * B @ past
            return np.append(inverse @ force, u.x.array - 2 * past)

        u0 = self.problem.u0(s.V.tabulate_dof_coordinates().T)
        found = integrate.solve_ivp(
            rate, (0, self.T), np.append(u0, 0 * u0), "DOP853", times, rtol=3e-14, atol=1e-22
        )
        return found.y[: len(u0)].T


def member(kind, seed, cells=(12,)):
    """The problem of a kind, with parameters drawn from a seed."""
    draw = random.Random(f"{kind} {seed}").uniform
    s = Space([60, *cells[1:]], size=[60.0, *cells[1:]]) if kind == "front" else Space(list(cells))
    n, x, smooth = s.number, s.x[0], bump(len(cells))
    kernel = vf.TemperedKernel(draw(0.05, 0.95), draw(0, 2))
    A, B = n(draw(0.1, 1)) * s.laplace, n(draw(0.1, 1)) * s.laplace

    def rest(x):
        return 0 * x[0]

    def logistic(u):
        return n(1) * u * (1 - u)

    on, width, edge, small = draw(0.2, 0.7), 10 ** draw(-3, -1), draw(0.2, 0.8), 10 ** draw(-8, -3)
    switched = [step(on, 1 / width), step(on + width, -1 / width)]
    match kind:
        case "rough start":
            return Linear(s, 1.0, kernel, A, B, lambda x: 1.0 * (x[0] < edge))
        case "switched load":
            return Linear(s, 1.0, kernel, A, B, rest, load=switched)
        case "switched wall":
            return Linear(s, 1.0, kernel, A, B, smooth, wall=[step(on, 1), step(on + width, -0.5)])
        case "periodic wall":
            return Linear(s, 4.0, kernel, A, B, rest, wall=[sine(0.0, draw(10, 30))])
        case "advection":
            A = n(0.01) * s.laplace + n(draw(2, 8)) * s.u.dx(0) * s.v * ufl.dx
            return Linear(s, 1.0, kernel, A, n(0.01) * s.laplace, smooth, load=switched)
        case "no A":
            return Linear(s, 2.0, kernel, None, B, smooth, load=[sine(on, 9.0)])
        case "undamped wave":
            return Linear(s, draw(5, 10), vf.TemperedKernel(1.0), None, B, smooth, poles=(80, 0))
        case "long time":
            load = [step(0.0, 1), step(1e5 * on, -0.5)]
            return Linear(s, 1e5, vf.TemperedKernel(0.1 * on), A, B, smooth, load, poles=(1e-4, 0))
        case "unstable":
            growth = draw(6, 12)
            A = n(0.1) * s.laplace - n(growth) * s.mass
            return Linear(s, 1.0, kernel, A, n(0.1) * s.laplace, smooth, poles=(250, growth))
        case "seed":
            A = B = n(0.001) * s.laplace
            T = 3 - np.log(small)
            return Semilinear(s, T, A, B, logistic, lambda x: small * np.exp(-9 * x[0] ** 2))
        case "front":
            return Semilinear(
                s, 20.0, A, B, logistic, lambda x: (1 + np.exp(x[0] - 9 * edge)) ** -2
            )
        case "torch":
            speed, A = n(draw(10, 100)), n(0.01) * s.laplace
            torch = ufl.exp(-(((x - speed * (s.t - n(on))) / 0.3) ** 2))
            return Semilinear(
                s, 1.0, A, A, lambda u: 50 * torch - (1 + ufl.sin(9 * s.t)) * u, smooth
            )


KINDS = [
    *("rough start", "switched load", "switched wall", "periodic wall", "advection", "no A"),
    *("undamped wave", "long time", "unstable", "seed", "front", "torch"),
]


def true_error(case, tol, **settings):
    """The largest L2 error at step ends and within steps, over the largest norm; and the stats."""
    times, found = [], []
    for before, state in itertools.pairwise(
        vf.steps(case.problem, vf.Adaptive(case.T, tol), **settings)
    ):
        for share in (0.07, 0.3, 0.6, 1.0):
            times.append(min(before.t + share * (state.t - before.t), state.t))
            found.append(state.at(times[-1]).u.x.array.copy())
    return relative_error(found, case.reference(np.array(times)), dense(case.s.mass)), state.stats
