"""Damage mesh files at random. Each must be read or refused, quickly and in little memory.

python tests/fuzz_meshes.py TRIALS SEED [FILE ...]
"""

import random
import re
import resource
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import vide_fem as vf
from vide_fem._space.mesh.read import _load

from mesh_samples import SAMPLES

WORDS = [
    b"0",
    b"-1",
    b"1",
    b"7",
    b"999999999",
    b"99999999999999999999",
    b"nan",
    b"1e308",
    b"",
    b"x",
]
SECONDS, SPARE_BYTES = 5, 500_000_000


def damaged(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        lines, at = data.splitlines(keepends=True) or [b""], chance.randrange(len(data) + 1)
        line, numbers = chance.randrange(len(lines)), list(re.finditer(rb"[\d.]+", data))
        match chance.randrange(8):
            case 0:
                data = data[:at]
            case 1:
                data = b"".join(lines[:line] + lines[line + 1 :])
            case 2:
                data = b"".join([*lines[:line], chance.choice(lines), *lines[line:]])
            case 3:
                data = (
                    data[:at]
                    + chance.choice([b"\xff\xff\xff\x7f", chance.randbytes(4)])
                    + data[at + 4 :]
                )
            case _ if numbers:
                start, end = chance.choice(numbers).span()
                data = data[:start] + chance.choice(WORDS) + data[end:]
    return data


def main(trials, seed, *files):
    samples = {name: x if isinstance(x, bytes) else x.encode() for name, (x, _) in SAMPLES.items()}
    samples |= {Path(file).name: Path(file).read_bytes() for file in files}
    chance, counts = random.Random(seed), {"read": 0, "refused": 0}
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        paths = {Path(folder) / name: data for name, data in samples.items()}
        for path, data in paths.items():  # Loads the libraries.
            path.write_bytes(data)
            _load(path, None, None)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
        for trial in range(int(trials)):
            for path, data in paths.items():
                path.write_bytes(damaged(data, chance))
                signal.alarm(SECONDS)
                try:
                    vf.read_mesh(path)
                    counts["read"] += 1
                except vf.InputError as error:
                    assert not isinstance(error.__cause__, MemoryError), (trial, path.name)
                    counts["refused"] += 1
    signal.alarm(0)
    print(counts)


if __name__ == "__main__":
    main(*sys.argv[1:])
