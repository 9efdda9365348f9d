"""Runs that are stopped, killed or out of disk lose nothing."""

import json
import os
import random
import shutil
import signal
import time

from vide_fem._app.output.fields import listed, read_field

import numpy as np
import pytest

from cases import SQUARE, cli, numbers, run, save
from helpers import ROOT, finish, launch, python

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(folder, SQUARE)
    return folder / "out"


def assert_same_results(found, expected):
    a, b = numbers(found / "series.csv"), numbers(expected / "series.csv")
    np.testing.assert_allclose(a[:, :-1], b[:, :-1], atol=1e-7, rtol=0)
    np.testing.assert_allclose(a[50:, -1], b[50:, -1], atol=1e-4, rtol=0)  # The flux.
    a, b = listed(found / "fields.pvd"), listed(expected / "fields.pvd")
    assert [t for t, _ in a] == [t for t, _ in b]
    assert len(list(found.glob("fields/*"))) == len(b)
    for (_, one), (_, other) in zip(a, b, strict=True):
        values = [np.sort(read_field(file).values) for file in (one, other)]
        np.testing.assert_allclose(*values, atol=1e-6)


def wait_for_rows(process, out, count):
    path = out / "series.csv"
    while not path.exists() or path.read_bytes().count(b"\n") < count:
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGUSR1, 2)]
)
def test_a_signal_saves_and_other_ranks_resume(tmp_path, unbroken, number, ranks):
    out = tmp_path / "out"
    arguments = ["-m", "vide_fem", "run", save(tmp_path, SQUARE), "--out", out]
    process = launch(*arguments, ranks=ranks)
    wait_for_rows(process, out, 60)
    process.send_signal(number)
    assert number.name in finish(process, 128 + number)
    assert json.loads((out / "summary.json").read_text())["status"] == "interrupted"
    assert "step 0," not in python(*arguments, "--resume", ranks=3 - ranks)
    assert_same_results(out, unbroken)


def test_kills_at_random_moments(tmp_path, unbroken):
    out, chance = tmp_path / "out", random.Random(7)
    arguments = ["run", save(tmp_path, SQUARE), "--out", out, "--resume"]
    for count in sorted(chance.sample(range(2, 200), 5)):
        process = launch("-m", "vide_fem", *arguments, "--set", "output.checkpoint_interval=0")
        wait_for_rows(process, out, count)
        time.sleep(chance.uniform(0, 0.05))
        os.killpg(process.pid, signal.SIGKILL)
        finish(process, -signal.SIGKILL)
        assert np.isfinite(numbers(out / "series.csv")[1:]).all()
    cli(*arguments)
    assert_same_results(out, unbroken)


KILLED_WHILE_WRITING = """
import itertools, os, sys
from mpi4py import MPI
from vide_fem._app.cli import main
from vide_fem._engines.checkpoints import zipped

def fatal(comm, path, parts, write=zipped.write_parts, calls=itertools.count()):
    def half():
        yield from (whole := list(parts))[: len(whole) // 2]
        os.kill(os.getpid(), 9)
    write(comm, path, half() if next(calls) == 30 and comm.rank == 1 else parts)

zipped.write_parts = fatal
sys.exit(main())
"""


def test_a_rank_is_killed_while_all_write_a_checkpoint(tmp_path, unbroken, capsys):
    out = tmp_path / "out"
    arguments = ["run", save(tmp_path, SQUARE), "--out", out, "--resume"]
    always = ("--set", "output.checkpoint_interval=0")
    python("-c", KILLED_WHILE_WRITING, *arguments, *always, ranks=2, status=None)
    assert (out / "checkpoint.zip.partial").exists()
    cli(*arguments)
    assert "step 29," in capsys.readouterr().err
    assert_same_results(out, unbroken)


@pytest.mark.parametrize(
    ("limit", "interval", "file", "ranks"),
    [(20_000, 1000, "series.csv", 1), *((90_000, 0, "checkpoint.zip", ranks) for ranks in (1, 2))],
)
def test_a_full_disk(tmp_path, unbroken, limit, interval, file, ranks):
    """A limit on the size of files makes writes fail half way, as a full disk does."""
    out = tmp_path / "out"
    arguments = ["run", save(tmp_path, SQUARE), "--out", out]
    script = (
        "import resource, sys; from vide_fem._app.cli import main; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); sys.exit(main())"
    )
    often = ("--set", f"output.checkpoint_interval={interval}")
    said = python("-c", script, *arguments, *often, ranks=ranks, status=1)
    assert file in said
    assert "Traceback" not in said
    assert len(numbers(out / "series.csv")) > 2
    assert (out / "checkpoint.zip").exists() == (interval == 0)
    cli(*arguments, "--resume")
    assert_same_results(out, unbroken)


def test_a_finished_run_goes_on_to_a_later_end(tmp_path, unbroken):
    run(tmp_path, SQUARE, "--set", "time.end=0.7")
    before = numbers(tmp_path / "out/series.csv")
    run(tmp_path, SQUARE, "--resume")
    after = numbers(tmp_path / "out/series.csv")
    np.testing.assert_allclose(after[: len(before)], before, rtol=1e-12)
    assert np.diff(after[:, 0]).min() > 0
    np.testing.assert_allclose(after[-1], numbers(unbroken / "series.csv")[-1], atol=2e-5)
    assert [t for t, _ in listed(tmp_path / "out/fields.pvd")][-3:] == [0.6, 0.7, 1.0]


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("k=0.2", "parameters.k (was 0.1, is 0.2)"),
        ("a1=0.5", "memory.1.alpha (was 0.4, is 0.5)"),
        ("mesh.cells=[6,6]", "mesh.cells.2 (was 5, is 6)"),
        ("equation.source=1", "equation.source"),
        ("time.end=0.8", "after the end time"),
    ],
)
def test_a_changed_case_is_refused(tmp_path, unbroken, capsys, setting, named):
    before = {path: path.read_bytes() for path in unbroken.glob("*.*")}
    cli("run", save(tmp_path, SQUARE), "--out", unbroken, "--resume", "--set", setting, status=2)
    assert named in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in unbroken.glob("*.*")}


@pytest.mark.parametrize(("version", "error"), [(1, 2e-4), (2, 1e-6)])
def test_stored_runs_resume(tmp_path, version, error):
    """tests/stored holds files as a release wrote them. They are never written again."""
    shutil.copytree(ROOT / f"tests/stored/format{version}", tmp_path, dirs_exist_ok=True)
    case, before = tmp_path / "case.toml", numbers(tmp_path / "run/series.csv")
    cli("run", case, "--out", tmp_path / "run", "--resume", "--set", "time.end=2")
    series = numbers(tmp_path / "run/series.csv")
    np.testing.assert_allclose(series[: len(before)], before, atol=1e-12)
    assert series[-1, 0] == 2
    assert series[-1, 4] == pytest.approx((1 + 2**1.5) * np.exp(-2) / 4, abs=error)
    cli("sweep", case, "--vary", "a1=0.3,0.6", "--out", tmp_path / "sweep", "--resume")
    assert (tmp_path / "sweep/results.csv").read_text(encoding="utf-8").count(",ok,") == 2
