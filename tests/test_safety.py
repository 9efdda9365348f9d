"""No command loses a file, a signal or a wish without a word."""

import json
import os
import re
import signal
import subprocess
import time

import vide_fem as vf
from vide_fem._app import runner
from vide_fem._app.case import build
from vide_fem._app.output import fields
from vide_fem._space import locks

import pytest

from cases import cli, run, save
from helpers import ROOT, Space, finish, launch
from mesh_samples import TYPED

pytestmark = pytest.mark.serial
CASE = """
parameters = { a = 1, b = "2 * a", idle = 1 }
mesh = { cells = [4] }
equation = { diffusion = 1, source = "b" }
time = { end = 2, steps = 8 }
"""


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("command", "name", "use"),
    [
        ("run", "series.csv", "series"),
        ("run", "series.csv", "link"),
        ("run", "fields/u_1.vtu", "include"),
        ("run", "summary.json", "case"),
        ("sweep", "results.csv", "points"),
        ("sweep", "points/00001/series.csv", "series"),
        ("converge", "convergence.csv", "series"),
    ],
)
def test_an_input_is_never_replaced(tmp_path, capsys, command, name, use):
    file = tmp_path / "out" / name
    file.parent.mkdir(parents=True)
    file.write_text({"include": TYPED, "points": "a\n1\n", "case": CASE}.get(use, "0,1\n2,1\n"))
    (tmp_path / "link.csv").symlink_to(file)
    save(tmp_path, f"*Include, input=out/{name}", "a.inp")
    save(tmp_path / "out", "{}", "study.json")
    text = {
        "series": f'{CASE}series = {{ q = "out/{name}" }}',
        "link": f'{CASE}series = {{ q = "link.csv" }}',
        "include": CASE.replace("cells = [4]", 'file = "a.inp"'),
    }.get(use, CASE)
    case = file if use == "case" else save(tmp_path, text)
    more = {"sweep": ["--vary", "b=1,2"], "converge": ["--steps", "4,8"]}.get(command, [])
    before, more = contents(tmp_path), more + ["--points", file] * (use == "points")
    cli(command, case, *more, "--out", tmp_path / "out", "--overwrite", status=2)
    assert "is an input" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("module", "name", "status"),
    [(build, "domain_of", "interrupted"), (runner, "plot_field", "done")],
)
def test_a_signal_outside_the_steps(tmp_path, monkeypatch, module, name, status):
    usual = getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *x, **y: (signal.raise_signal(signal.SIGTERM), usual(*x, **y))[1]
    )
    arguments = ["run", save(tmp_path, CASE), "--out", tmp_path / "out", "--resume"]
    cli(*arguments, status=0 if status == "done" else 143)
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == status
    monkeypatch.undo()
    assert float(run(tmp_path, CASE, "--resume")[-1]["integral"]) == pytest.approx(4)


def test_a_signal_while_the_libraries_load(tmp_path):
    process = launch(
        "-X", "importtime", "-m", "vide_fem", "run", save(tmp_path, CASE), cwd=tmp_path
    )
    while "mpi4py" not in process.stderr.readline():
        assert process.poll() is None
    process.send_signal(signal.SIGUSR1)
    assert "Stopped by SIGUSR1" in finish(process, 128 + signal.SIGUSR1)


def test_signals_after_a_loop_is_left(tmp_path, monkeypatch):
    from vide_fem._engines.checkpoints import interruptions

    monkeypatch.setattr(interruptions, "_ECHO", 0.05)
    monkeypatch.setattr(interruptions, "_ABANDONED", 0.1)
    got = []
    before = signal.signal(signal.SIGUSR1, lambda *_: got.append(1))
    states = vf.steps(Space([4]).problem(), [0, 1, 2], checkpoints=vf.Checkpoints(tmp_path / "c"))
    next(states)
    signal.raise_signal(signal.SIGUSR1)
    assert not got
    time.sleep(0.5)
    assert got == [1]
    states.close()
    signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize(
    ("status", "count", "again"), [(138, 0, 1), (143, 3, 1), (138, 50, 0), (2, 0, 0), (0, 0, 0)]
)
def test_the_slurm_script_requeues_only_a_stopped_run(status, count, again):
    script = re.search(r"```bash\n(.*?)```", (ROOT / "docs/clusters.md").read_text(), re.S)[1]
    mocks = f"srun() {{ return {status}; }}; scontrol() {{ echo requeued; }}\n"
    mocks += f"SLURM_RESTART_COUNT={count}\n"
    assert (
        subprocess.run(["bash", "-c", mocks + script], capture_output=True).stdout.count(
            b"requeued"
        )
        == again
    )


@pytest.mark.parametrize("machine", ["this", "another"])
def test_a_lock_holds_for_as_long_as_its_process_lives(tmp_path, monkeypatch, machine):
    path = tmp_path / "lock"
    script = f"""import pathlib, time
from vide_fem._space.locks import locked
with locked(pathlib.Path({str(path)!r}), False):
    print(flush=True)
    time.sleep(60)"""
    holder = launch("-c", script)
    holder.stdout.readline()
    monkeypatch.setattr(locks, "_SILENCE", 2.5)
    if machine == "another":
        monkeypatch.setattr(locks, "_machine", lambda: "elsewhere")
    with pytest.raises(locks.Taken), locks.locked(path, wait=False):
        pass
    holder.kill()
    finish(holder, -signal.SIGKILL)
    with locks.locked(path, wait=False):
        assert str(os.getpid()) in path.read_text()
    assert not path.exists()


def test_a_second_run_is_kept_out(tmp_path, capsys):
    with locks.locked(tmp_path / ".lock", wait=False):
        cli("run", save(tmp_path, CASE), "--out", tmp_path, status=2)
    assert "Another run" in capsys.readouterr().err


def test_the_list_of_fields_is_not_written_again_for_each(tmp_path, monkeypatch):
    rewritten, usual = [], fields.write_text
    monkeypatch.setattr(fields, "write_text", lambda *x: (rewritten.append(1), usual(*x)))
    run(tmp_path, CASE, "--set", f"output.times={[i / 20 for i in range(40)]}")
    assert [t for t, _ in fields.listed(tmp_path / "out/fields.pvd")] == [i / 20 for i in range(41)]
    assert len(rewritten) == 1


def test_wishes_that_have_no_effect_are_named(tmp_path, capsys):
    def warnings():
        return re.findall("Warning: (.*)", capsys.readouterr().err)

    run(tmp_path, CASE, "--set", "output.times=[1, 3]", "--set", "a=2")
    assert warnings() == ["No field is written for the output time(s) 3: the run ends at t = 2."]
    run(
        tmp_path,
        CASE,
        "--set",
        "output.times=[1, 1.5, 3]",
        "--set",
        "a=2",
        "--set",
        "time.end=3",
        "--resume",
    )
    assert [x.partition(":")[0][-3:] for x in warnings()] == ["1.5"]
    cli(
        "sweep",
        tmp_path / "case.toml",
        "--vary",
        "a=1,2",
        "--vary",
        "idle=1,2",
        "--out",
        tmp_path / "s",
    )
    assert ["parameter idle" in x for x in warnings()] == [True]
    run(tmp_path, CASE, "--set", "equation.source=exp(-900*x)", "--overwrite")
    assert ["resolve equation.source = 'exp(-900*x)'" in x for x in warnings()] == [True]
