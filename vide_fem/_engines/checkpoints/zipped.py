"""ZIP archives of NumPy arrays, of which each rank writes and reads a run of rows."""

import io
import os
import time
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from ..._space.parallel import anywhere, on_root, together
from ..._space.routing import share
from ..._space.shared_files import Part, as_bytes, write_parts

DAMAGE = (zipfile.BadZipFile, EOFError, OSError, ValueError, RuntimeError, zlib.error)
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31  # Of CRC-32, in which the highest bit is x^0.


def write_arrays(
    comm: MPI.Comm, path: Path, arrays: Mapping[str, np.ndarray], texts: Mapping[str, str]
) -> None:
    """Each rank gives its rows of the arrays, and rank 0 the texts. Collective."""
    counts = np.array(comm.allgather([len(x) for x in arrays.values()]))
    heads, before, sizes = [], [], []
    for array, rows in zip(arrays.values(), counts.T, strict=True):
        shape = (int(rows.sum()), *array.shape[1:])
        described = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(text := io.BytesIO(), described)
        width = array.itemsize * int(np.prod(shape[1:]))
        heads.append(text.getvalue() if comm.rank == 0 else b"")
        before.append(text.tell() + int(rows[: comm.rank].sum()) * width)
        sizes.append(text.tell() + shape[0] * width)
    own = [
        _carried(zlib.crc32(as_bytes(x), zlib.crc32(head)), size - first - x.nbytes)
        for x, head, first, size in zip(arrays.values(), heads, before, sizes, strict=True)
    ]
    entries, parts, end = [], list[Part](), 0
    for name, head, first, size, crc in zip(
        arrays, heads, before, sizes, _joined(comm, own), strict=True
    ):
        entries.append(entry := zipfile.ZipInfo(name, time.gmtime()[:6]))
        entry.header_offset, entry.CRC, entry.external_attr = end, crc, 0o600 << 16
        entry.file_size = entry.compress_size = size
        label = entry.FileHeader(zip64=True)
        parts += [(end, label + head)] * (comm.rank == 0)
        parts.append((end + len(label) + first, arrays[name]))
        end += len(label) + size
    write_parts(comm, path, parts)

    def finish() -> None:
        with open(path, "r+b") as file:
            file.seek(end)
            with zipfile.ZipFile(file, "w") as archive:
                archive.infolist().extend(entries)
                for name, text in texts.items():
                    archive.writestr(name, text)
            file.flush()
            os.fsync(file.fileno())

    on_root(comm, finish)


def read_share(comm: MPI.Comm, path: Path, name: str) -> np.ndarray:
    """This rank's rows of an array, when they are spread evenly. Collective."""
    with together(comm), zipfile.ZipFile(path) as archive, archive.open(name) as member:
        npy.read_magic(member)
        shape, by_columns, kind = npy.read_array_header_1_0(member)
        rows, width = share(shape[0], comm), kind.itemsize * int(np.prod(shape[1:]))
        if by_columns:
            return np.frombuffer(member.read(), kind).reshape(shape, order="F")[rows]
        member.seek(rows.start * width, os.SEEK_CUR)
        return np.frombuffer(member.read((rows.stop - rows.start) * width), kind).reshape(
            -1, *shape[1:]
        )


def is_intact(comm: MPI.Comm, path: Path) -> bool:
    """Whether every member has its checksum. Each rank reads a share of each. Collective."""
    own, stated = [], []
    try:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                part = share(entry.file_size, comm)
                with archive.open(entry) as member:
                    member.seek(part.start)
                    crc = zlib.crc32(member.read(part.stop - part.start))
                own.append(_carried(crc, entry.file_size - part.stop))
                stated.append(entry.CRC)
    except DAMAGE:
        own = []
    return not anywhere(comm, not own) and _joined(comm, own) == stated


def _joined(comm: MPI.Comm, carried: list[int]) -> list[int]:
    total = np.array(carried, dtype=np.uint32)
    comm.Allreduce(MPI.IN_PLACE, total, MPI.BXOR)
    return total.tolist()


def _carried(crc: int, following: int) -> int:
    """What a part adds to the checksum of a whole in which so many bytes follow it.

    That is its own checksum times x^(8 following), as in zlib's crc32_combine.
    """
    power = _ONE >> 8
    while following:
        if following & 1:
            crc = _product(crc, power)
        power, following = _product(power, power), following >> 1
    return crc


def _product(a: int, b: int) -> int:
    result = 0
    for degree in range(32):
        if a & (_ONE >> degree):
            result ^= b
        b = (b >> 1) ^ (_POLYNOMIAL if b & 1 else 0)
    return result
