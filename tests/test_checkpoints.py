"""Checkpoints from Python: a resumed run equals an unbroken one."""

import json
import os
import signal
import zipfile

import vide_fem as vf
from mpi4py import MPI
from vide_fem._space.parallel import on_root

import numpy as np
import pytest
import ufl

from helpers import Space, gathered

COMM, DG = MPI.COMM_WORLD, vf.DiscontinuousGalerkin


def build(comm=COMM, cells=(5, 4), alpha=0.4, k=1.0, power=1.0, edge=1.0):
    s = Space(cells, 3, comm=comm)
    memory = [(vf.TemperedKernel(alpha, 1.0), s.laplace), (vf.PronyKernel([1], [2]), s.mass)]
    return s.problem(
        A=s.number(k) * s.laplace,
        memory=memory,
        f=lambda u: (s.number(power) * ufl.cos(5 * s.t) * s.x[0] - u**3) * s.v * ufl.dx,
        bcs=[vf.Dirichlet(edge, s.domain.facets("left"))],
    )


def interrupt(problem, grid, path, n, **settings):
    with pytest.raises(vf.Interrupted, match="SIGUSR1"):
        for state in vf.steps(problem, grid, checkpoints=vf.Checkpoints(path), **settings):
            if state.n == n and problem.V.mesh.comm.rank == 0:
                os.kill(os.getpid(), signal.SIGUSR1)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("grid", "scheme", "history", "n"),
    [
        (vf.Graded(1.0, 60, breakpoints=[0.5]), None, "compressed", 0),
        (vf.Graded(1.0, 60, breakpoints=[0.5]), None, "compressed", 8),
        (vf.Graded(1.0, 60, breakpoints=[0.5]), None, "compressed", 30),
        (vf.Graded(1.0, 60), vf.CrankNicolson(source="midpoint"), "full", 41),
        (vf.Adaptive(1.0, 3e-3), vf.CrankNicolson(), "compressed", 20),
        (vf.Adaptive(1.0, 1e-7), None, "compressed", 0),
        (vf.Adaptive(1.0, 1e-7), None, "compressed", 12),
        (vf.Graded(1.0, 12, breakpoints=[0.5]), DG(3), "full", 7),
    ],
)
def test_resuming_on_another_number_of_ranks(folder, grid, scheme, history, n):
    """The scheme comes from the checkpoint."""
    settings = {"scheme": scheme, "history": history}
    expected = vf.solve(build(), grid, **settings)
    on_root(COMM, lambda: interrupt(build(MPI.COMM_SELF), grid, folder / "c", n, **settings))
    checkpoints = vf.Checkpoints(folder / "c", resume=True)
    states = list(vf.steps(build(), grid, history=history, checkpoints=checkpoints))
    assert [state.n for state in states] == list(range(n, expected.n + 1))
    np.testing.assert_allclose(gathered(states[-1].u), gathered(expected.u), atol=1e-7)
    # The finished run, written by all ranks, opens on one.
    again = on_root(
        COMM,
        lambda: vf.solve(
            build(MPI.COMM_SELF), grid, history=history, checkpoints=checkpoints
        ).flux(),
    )
    assert again == pytest.approx(expected.flux(), abs=1e-5)


@pytest.mark.parametrize("hints", ["missing", "of another version", "of another form"])
@pytest.mark.parametrize(
    ("grid", "scheme", "error"),
    [
        (vf.Adaptive(1.0, 1e-7), None, 3e-7),
        (vf.Adaptive(1.0, 3e-3), vf.CrankNicolson(), 1e-2),
        (vf.Graded(1.0, 30, 2.0), None, 1e-7),
    ],
)
def test_the_promised_state_is_enough_to_resume(folder, grid, scheme, error, hints):
    def rewrite():
        with zipfile.ZipFile(folder / "c") as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members["state.json"])
        for record in header["records"].values():
            own = record.pop("hints")
            if hints == "of another version":
                record["hints"] = {"version": 99, "data": dict.fromkeys(own["data"], "?")}
            elif hints == "of another form":
                record["hints"] = own | {"data": {"controller": {"k": 1}, "scales": {}}}
        members["state.json"] = json.dumps(header)
        with zipfile.ZipFile(folder / "c", "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    interrupt(build(), grid, folder / "c", 12, scheme=scheme)
    on_root(COMM, rewrite)
    first, *_, last = vf.steps(build(), grid, checkpoints=vf.Checkpoints(folder / "c", resume=True))
    assert first.n == 12
    expected = gathered(vf.solve(build(), grid, scheme=scheme).u)
    np.testing.assert_allclose(gathered(last.u), expected, atol=error)


def test_a_finished_run_continues_to_a_much_later_time(folder):
    times = np.append(np.linspace(0, 1, 41) ** 2 / 1000, np.geomspace(1e-3, 3, 81)[1:])
    vf.solve(build(), times[:41], checkpoints=vf.Checkpoints(folder / "c"))
    found = vf.solve(build(), times, checkpoints=vf.Checkpoints(folder / "c", resume=True))
    expected = vf.solve(build(), times, history="full")
    np.testing.assert_allclose(gathered(found.u), gathered(expected.u), atol=1e-7)


def test_a_galerkin_run_goes_on_at_a_tighter_tolerance_but_no_lower_degree(folder):
    checkpoints = vf.Checkpoints(folder / "c", resume=True)
    vf.solve(build(), vf.Adaptive(0.01, 1e-6), checkpoints=checkpoints)
    with pytest.raises(vf.InputError, match="degree in time was 5 and is 2"):
        vf.solve(build(), vf.Adaptive(1.0, 1e-6), scheme=DG(2), checkpoints=checkpoints)
    with pytest.raises(vf.InputError, match="scheme"):
        vf.solve(build(), vf.Graded(1.0, 9), scheme=vf.CrankNicolson(), checkpoints=checkpoints)
    found = vf.solve(build(), vf.Adaptive(3.0, 1e-8), checkpoints=checkpoints)
    expected = vf.solve(build(), vf.Adaptive(3.0, 1e-9), history="full")
    np.testing.assert_allclose(gathered(found.u), gathered(expected.u), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"cells": (4, 5)}, "the mesh"),
        ({"alpha": 0.41}, "was alpha 0.4 .* is alpha 0.41"),
        ({"k": 1.000001}, "the form A"),
        ({"power": 1.001}, "the source"),
        ({"edge": 2.0}, "the boundary values"),
    ],
)
def test_a_changed_problem_is_refused(folder, change, named):
    grid = vf.Graded(1.0, 8)
    vf.solve(build(), grid, checkpoints=vf.Checkpoints(folder / "c"))
    with pytest.raises(vf.InputError, match=named):
        vf.solve(build(**change), grid, checkpoints=vf.Checkpoints(folder / "c", resume=True))
    with pytest.raises(vf.InputError, match="resume=True"):
        vf.solve(build(), grid, checkpoints=vf.Checkpoints(folder / "c"))


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize("damage", ["truncated", "flipped"])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(folder, damage):
    grid, checkpoints = vf.Graded(1.0, 8), vf.Checkpoints(folder / "c", 0, resume=True)
    expected = gathered(vf.solve(build(), grid, checkpoints=checkpoints).u)

    def spoil(path):
        data = bytearray(path.read_bytes())
        data[len(data) // 2 : len(data) // 2 + 400] = b"\xff" * 400
        path.write_bytes(data[:5000] if damage == "truncated" else data)

    on_root(COMM, lambda: spoil(folder / "c"))
    states = list(vf.steps(build(), grid, checkpoints=checkpoints))
    assert [state.n for state in states] == [7, 8]
    np.testing.assert_allclose(gathered(states[-1].u), expected, atol=1e-7)
    on_root(COMM, lambda: [spoil(path) for path in folder.iterdir()])
    with pytest.raises(vf.InputError, match="damaged"):
        vf.solve(build(), grid, checkpoints=checkpoints)
