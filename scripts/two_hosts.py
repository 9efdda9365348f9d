"""Run vide-fem across two hosts that are made on this machine, and check what it gives.

    scripts/env python3 scripts/two_hosts.py [CELLS]

It needs root, iproute2, util-linux and MPICH's mpirun. Each host has its own network, name,
processes, shared memory, home and temporary folder. They share out/two_hosts, and nothing else that
they write. All of that lives in namespaces which end with the script.
"""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent
SHARED, CASE = TOP / "out/two_hosts", TOP / "benchmarks/command.toml"
LOCAL, SMALL = SHARED / "local", SHARED / "small disk"  # The first differs from host to host.
LOGIN, A, B = "192.0.2.10", "192.0.2.1", "192.0.2.2"
ENTER = "nsenter --net --uts --ipc --mount --pid --wd --target"


def shell(line):
    return subprocess.run(line, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout


def executable(name, text):
    (SHARED / name).write_text(f"#!/bin/sh\n{text}\n")
    (SHARED / name).chmod(0o755)


def make_hosts():
    """Returns the number of a process of each."""
    shell("ip link set lo up && ip link add switch type bridge && ip link set switch up")
    shell(f"ip address add {LOGIN}/24 dev switch")
    needed = (TOP, Path(sys.prefix), Path(sys.executable).resolve())
    private = [LOCAL, "/dev/shm", *["/tmp"] * all(not x.is_relative_to("/tmp") for x in needed)]
    mounts = " && ".join(f"mount -t tmpfs none '{x}'" for x in private)
    pids = {}
    for address, name in ((A, "a"), (B, "b")):
        start = f"hostname {name} && {mounts} && mount -t sysfs none /sys && echo up"
        spaces = ["--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--mount-proc"]
        host = subprocess.Popen(
            ["unshare", *spaces, "sh", "-c", f"{start} && while :; do sleep 1; done"],
            stdout=subprocess.PIPE,
        )
        assert host.stdout.readline() == b"up\n", f"Host {name} did not start."
        pid = pids[address] = int(Path(f"/proc/{host.pid}/task/{host.pid}/children").read_text())
        shell(f"ip link add to_{name} master switch up type veth peer name eth0 netns {pid}")
        set_up = f"ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up"
        shell(f"{ENTER} {pid} sh -ec '{set_up}'")
    choice = " ".join(f"{address}) pid={pid};;" for address, pid in pids.items())
    executable("ssh", f'shift; case $1 in {choice} esac; shift; exec {ENTER} $pid sh -c "$*"')
    executable("cc", f'case " $* " in *" -c "*) hostname >>"{SHARED}/compiled";; esac; gcc "$@"')
    return pids


def start(*arguments, hosts=(A, B), each=1, cache=SHARED / "cache"):
    """vide-fem with so many ranks on each of the hosts."""
    launcher = ["mpirun", "-launcher", "ssh", "-launcher-exec", SHARED / "ssh", "-localhost", LOGIN]
    launcher += ["-hosts", ",".join(f"{x}:{each}" for x in hosts), "-n", each * len(hosts)]
    settings = {"HOME": LOCAL, "TMPDIR": LOCAL, "XDG_CACHE_HOME": cache, "CC": SHARED / "cc"}
    settings["MPIR_CVAR_CH4_NETMOD"] = "ofi"  # With UCX, PETSc's products hang between hosts.
    settings["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = int(each * len(hosts) > os.cpu_count())
    return subprocess.Popen(
        [str(x) for x in (*launcher, sys.executable, "-m", "vide_fem", *arguments)],
        env=os.environ | {name: str(value) for name, value in settings.items()},
        cwd=SHARED,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(*arguments, fails=False, **where):
    job = start(*arguments, **where)
    said = job.communicate(timeout=900)[0]
    assert bool(job.returncode) == fails, said
    return said


def column(path, name):
    with open(SHARED / path, newline="") as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def same(what, found, expected, allowed):
    worst = max(abs(a - b) for a, b in zip(found, expected, strict=True)) / max(map(abs, expected))
    assert worst <= allowed, f"{what}: off by {worst:.1e}"
    print(f"{what}: within {worst:.0e} of one host's result", flush=True)


def same_series(what, out, expected):
    same(what, *(column(f"{x}/series.csv", "centre") for x in (out, expected)), 1e-7)


def job(cells, out, *more):
    return ("run", CASE, "--set", f"m={cells}", "--set", "time.steps=64", "--out", out, *more)


def cold_caches():
    log, counts = SHARED / "compiled", []
    for where in (
        {"hosts": [A], "cache": SHARED / "alone"},
        {"each": 2},
        {"each": 2, "cache": LOCAL},
    ):
        log.write_text("")
        run(*job(16, "cold", "--overwrite"), **where)
        counts.append(len(log.read_text().split()))
    assert counts == [counts[0], counts[0], 2 * counts[0]] and counts[0], counts
    print(
        "Compilations on 1 rank, on 4 with one cache, and on 4 with two: {}, {}, {}".format(*counts)
    )


def large_run(cells):
    run(*job(cells, "one host"), hosts=[A], each=2)
    began = time.monotonic()
    run(*job(cells, "two hosts"))
    link = json.loads(shell("ip -json -statistics link show to_b"))[0]["stats64"]["rx"]["bytes"]
    assert link > 8 * cells**2, "The hosts did not use the network."
    took = f"{time.monotonic() - began:.0f} s, {link / 1e6:.0f} MB from host b"
    same_series(f"{cells} x {cells} ({took})", "two hosts", "one host")


def kill_and_resume(cells, pids):
    """Host b dies in the middle of a checkpoint, and then goes on as rank 0."""
    out = SHARED / "killed"
    running = start(*job(cells, out, "--set", f"output.checkpoint_interval={cells / 512}"))
    # The first checkpoint may be that of step 0, so wait for the third.
    while not all((out / f"checkpoint.zip{x}").exists() for x in (".previous", "", ".partial")):
        assert running.poll() is None, running.communicate()[0]
        time.sleep(0.001)
    shell(f"{ENTER} {pids[B]} sh -c 'kill -KILL -1'")
    running.communicate(timeout=60)
    assert running.returncode and (out / "checkpoint.zip.partial").exists()
    assert "step 0," not in run(*job(cells, out, "--resume"), hosts=(B, A))
    same_series("Killed during a checkpoint, and resumed", out, "one host")


def full_disk():
    """The disk has room for the first checkpoints, which are smaller than the later ones."""
    run(*job(64, "roomy"), hosts=[A])
    size = (SHARED / "roomy/checkpoint.zip").stat().st_size
    shell(f"mount -o remount,size={2 * size} '{SMALL}'")
    said = run(*job(64, SMALL, "--set", "output.checkpoint_interval=0"), fails=True)
    assert "Cannot write the checkpoint" in said, said
    shell(f"mount -o remount,size={20 * size} '{SMALL}'")
    assert "step 0," not in run(*job(64, SMALL, "--resume"))
    same_series("Out of disk during a checkpoint, and resumed", SMALL, "roomy")


def folder_that_is_not_shared():
    said = run(*job(16, LOCAL / "out"), fails=True)
    assert "Choose one that all machines share" in said, said
    print("A result folder that only one host sees is refused")


def sweep():
    arguments = ("sweep", CASE, "--set", "m=64", "--set", "time.steps=64", "--vary", "a1=0.1:0.9:9")
    run(*arguments, "--out", "sweep 0", hosts=[A])
    for ranks in (1, 2):
        run(*arguments, "--ranks-per-point", ranks, "--out", f"sweep {ranks}")
        values = (column(f"sweep {x}/results.csv", "centre") for x in (ranks, 0))
        same(f"A sweep with {ranks} rank(s) a point", *values, 1e-7)


def fit():
    arguments = ["fit", TOP / "demos/tracer.toml", "--data", TOP / "demos/tracer.csv"]
    arguments += ["--vary", "D", "--vary", "held", "--vary", "order"]
    values = []
    for hosts in ([A, B], [A]):
        run(*arguments, "--out", f"fit {len(hosts)}", hosts=hosts)
        found = json.loads((SHARED / f"fit {len(hosts)}/fit.json").read_text())["parameters"]
        values.append([x["value"] for x in found.values()])
    same("A fit of three parameters", [a / b for a, b in zip(*values, strict=True)], [1] * 3, 1e-4)


def main(cells):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    shutil.rmtree(SHARED, ignore_errors=True)
    for folder in (LOCAL, SMALL):
        folder.mkdir(parents=True)
    shell(f"mount -t tmpfs none '{SMALL}'")
    pids = make_hosts()
    cold_caches()
    folder_that_is_not_shared()
    full_disk()
    sweep()
    fit()
    large_run(cells)
    kill_and_resume(cells, pids)


if __name__ == "__main__":
    if os.getuid() or not all(map(shutil.which, ("ip", "unshare", "nsenter", "mpiexec.hydra"))):
        sys.exit("This needs root, iproute2, util-linux and MPICH. Run it through scripts/env.")
    if os.getpid() != 1:
        spaces = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvp("unshare", ["unshare", *spaces, sys.executable, *sys.argv])
    main(int(sys.argv[1]) if sys.argv[1:] else 1024)
