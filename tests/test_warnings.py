"""Result folders keep the warnings of their runs."""

import json
import os
import signal
import warnings

import vide_fem as vf
from mpi4py import MPI
from vide_fem._app.transcript import transcribing

import pytest

from cases import cli, save
from helpers import Space

CASE = """
[parameters]
q = 1
[series]
air = "air.csv"
[mesh]
cells = [4]
[equation]
diffusion = 1
source = "q * air * sqrt(2 - t)"
[time]
end = 1
steps = 8
"""
SKIPPED = "passed over"  # Said of the series, before there is a problem to solve.


@pytest.fixture
def case(tmp_path):
    save(tmp_path, "t,air\n0,1\nservice\n1,1\n4,1\n", "air.csv")
    return save(tmp_path, CASE)


def kept(path):
    return json.loads(path.read_text())["warnings"]


@pytest.mark.serial
@pytest.mark.filterwarnings("default")
def test_a_resumed_run_keeps_each_warning_once(case, tmp_path, capsys):
    out = tmp_path / "out"
    cli("run", case, "--out", out)
    first = kept(out / "summary.json")
    assert [f"Warning: {text}" for text in first] == [
        line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning")
    ]
    assert sum(SKIPPED in text for text in first) == 1

    save(tmp_path, "t,air\n0,1\n1,1\n4,1\n", "air.csv")
    cli("run", case, "--out", out, "--resume", "--set", "time.end=3", status=1)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["status"], summary["warnings"]) == ("failed", first)

    cli("run", case, "--out", out, "--overwrite")
    assert kept(out / "summary.json") == []


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore")
def test_an_interrupted_run_keeps_warnings_that_are_not_shown(case, tmp_path, capsys, monkeypatch):
    write = vf.SeriesWriter.write

    def interrupting(self, state):
        if state.n == 3:
            warnings.warn("Said on the way.", stacklevel=1)
            os.kill(os.getpid(), signal.SIGUSR1)
        return write(self, state)

    out = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(vf.SeriesWriter, "write", interrupting)
        cli("run", case, "--out", out, status=128 + signal.SIGUSR1)
    early, late = kept(out / "summary.json")
    assert SKIPPED in early
    assert late == "Said on the way."
    cli("run", case, "--out", out, "--resume")
    assert kept(out / "summary.json") == [early, late]
    assert "Warning" not in capsys.readouterr().err


@pytest.mark.serial
@pytest.mark.filterwarnings("default")
def test_each_point_keeps_the_warnings_of_a_table_that_is_read_once(case, tmp_path, capsys):
    cli("sweep", case, "--vary", "q=1,2,3", "--out", tmp_path / "out")
    for number in (1, 2, 3):
        (text,) = kept(tmp_path / f"out/points/0000{number}/result.json")
        assert SKIPPED in text
    assert capsys.readouterr().err.count(SKIPPED) == 1


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore")
def test_a_point_keeps_its_own_warnings_from_all_ranks(folder):
    def build(point, comm):
        if point["a"] == 2:
            warnings.warn(f"From rank {comm.rank}.", stacklevel=1)
        return Space([6], comm=comm).problem(), vf.Graded(1.0, 4)

    size = MPI.COMM_WORLD.size
    vf.sweep(build, {"a": [1, 2, 3]}, folder, ranks_per_point=size)
    found = [kept(folder / f"points/0000{number}/result.json") for number in (1, 2, 3)]
    assert found == [[], [f"From rank {rank}." for rank in range(size)], []]


@pytest.mark.filterwarnings("error")
def test_a_warning_that_is_an_error_is_raised_each_time():
    with transcribing() as transcript:
        for _ in range(2):
            with pytest.raises(UserWarning, match="Doubtful"):
                warnings.warn("Doubtful.", stacklevel=1)
    assert transcript.texts == ["Doubtful."]
