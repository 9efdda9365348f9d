"""XDMF files with one element shape a grid.

meshio refuses the several grids in which DOLFINx stores a mesh and its tags, and reads the inline
coordinates of DOLFINx in single precision.
"""

import json
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from ...._errors import InputError
from ...parallel import anywhere, together
from ...routing import share
from ..nodes import in_vtk_order
from ..raw import CORNERS, DIMENSIONS, Block, Group, RawMesh
from ..sources import used
from .generic import read_generic
from .hdf import array, opened
from .tags import apply_tags, several
from .text import CUT_SHORT, numbers

FORMAT, STAMP = 1, "vide_fem"  # Of the <Information> in which a converted mesh has its names.
_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}
_LARGEST_OUTLINE = 2**22  # Bytes. A larger file has arrays in it, and is not parsed by every rank.
Element = ElementTree.Element


def read_xdmf(path: Path, tags: str | None) -> RawMesh:
    """The mesh. Its points are empty if the file holds only tags for a mesh stored elsewhere."""
    file = Xdmf(path, MPI.COMM_SELF)
    if any(_kind(x) == "mixed" for x in file.root.iter("Topology")):
        items = [x for x in file.root.iter("DataItem") if x.get("Format") in ("HDF", "Binary")]
        files = [path.parent / (x.text or "").strip().rsplit(":", 1)[0] for x in items]
        return read_generic(path, tags, filter(Path.is_file, files))
    raw = file.read(tags)
    return in_vtk_order(raw) if len(raw.points) and file.stamp is None else raw


class Xdmf:
    """A file of which each rank reads a share of every array. Collective, and so are its errors.

    Several ranks can only share tables in HDF5.

    Attributes:
        stamp: What `write_xdmf` noted in it.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm = path, comm
        with together(comm):
            if comm.size > 1 and path.stat().st_size > _LARGEST_OUTLINE:
                raise ValueError("its arrays are not in HDF5")
            self.root = ElementTree.parse(used(path)).getroot()
        stamp = self.root.find(f".//Information[@Name='{STAMP}']")
        self.stamp: dict[str, Any] | None = (
            None if stamp is None else json.loads(stamp.attrib["Value"])
        )
        if self.stamp and self.stamp["format"] > FORMAT:
            raise InputError(f"{path} is from a newer vide_fem. Upgrade to read it.")

    def read(self, tags: str | None) -> RawMesh:
        """This rank's share. All ranks get the same blocks and groups, with their own rows."""
        raw, data, comm, placed = RawMesh(np.empty((0, 3)), []), [], self._comm, False
        for grid in self.root.iter("Grid"):
            if (topology := grid.find("Topology")) is None:
                continue
            if (geometry := grid.find("Geometry[DataItem]")) is not None:
                with together(comm):
                    found = self._points(geometry)
                    if placed and not np.array_equal(raw.points, found):
                        raise ValueError("it holds several meshes. Save the one you want by itself")
                raw.points, placed = found, anywhere(comm, len(found))
            with together(comm):
                block = self._block(topology)
            if anywhere(comm, len(block.nodes)):
                raw.blocks.append(block)
                with together(comm):
                    attributes = grid.findall("Attribute[@Center='Cell']")
                    data.append({x.get("Name", ""): [self._array(x)] for x in attributes})
            if grid.find("Set") is not None:
                raw.notes.append("its <Set> elements are not read. Save the groups as cell data")
        if tags is not None and not any(tags in arrays for arrays in data):
            names = [x for y in data for x in y]
            raise ValueError(f"it has no cell data named {tags!r}, only {names}")
        if self.stamp is None:
            _group(raw, data, tags, comm)
        else:
            _name(raw, data, self.stamp)
        return raw

    def _points(self, geometry: Element) -> np.ndarray:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            items = geometry.findall("DataItem")
            return np.column_stack([_values(x, self._path, self._comm).ravel() for x in items])
        if kind not in ("X", "XY", "XYZ"):
            raise ValueError(f"its geometry type {kind} is not read. Save an unstructured mesh")
        return self._in_rows(self._array(geometry).astype(float), len(kind))

    def _block(self, topology: Element) -> Block:
        name, _, width = (kind := _kind(topology)).partition("_")
        shape = _SHAPES.get(name, name.replace("wedge", "prism"))
        if shape not in CORNERS or "Order" in topology.attrib:
            raise ValueError(f"its topology type {kind!r}, or its Order, is not read")
        nodes = self._array(topology).astype(np.int64) - int(topology.get("BaseOffset", 0))
        count = int(width or topology.get("NodesPerElement") or CORNERS[shape])
        if (
            shape == "interval"
            and not width
            and count > 2
            and "NumberOfElements" not in topology.attrib
        ):
            raise ValueError("it has polylines of several segments. Save each segment as a cell")
        return Block(shape, self._in_rows(nodes, nodes.shape[1] if nodes.ndim == 2 else count))

    def _in_rows(self, values: np.ndarray, width: int) -> np.ndarray:
        if self._comm.size > 1 and values.shape[1:] != (width,):
            raise ValueError("its arrays are flat")
        return values.reshape(-1, width)

    def _array(self, parent: Element) -> np.ndarray:
        if (item := parent.find("DataItem")) is None:
            raise ValueError(f"a {parent.tag} has no DataItem")
        return _values(item, self._path, self._comm)


def _kind(topology: Element) -> str:
    return (topology.get("TopologyType") or topology.get("Type") or "").lower()


def _name(raw: RawMesh, data: list[dict], stamp: dict[str, Any]) -> None:
    """In a converted mesh, a group is a list of the values in an array."""
    raw.notes += stamp["notes"]
    for block, arrays in zip(raw.blocks, data, strict=True):
        for kind in arrays.keys() & {"cell_tags", "facet_tags"}:
            for name, number, values in stamp[kind]:
                block.groups[Group(name, number)] = np.flatnonzero(np.isin(arrays[kind][0], values))


def _group(raw: RawMesh, data: list[dict], tags: str | None, comm: MPI.Comm) -> None:
    """Arrays in different grids add up, unless one is asked for or two use the same number."""
    pairs = list(zip(raw.blocks, data, strict=True))
    asked = {DIMENSIONS[block.shape] for block, arrays in pairs if tags in arrays}
    owners: dict[tuple, str | None] = {}
    for block, arrays in pairs:
        if (dim := DIMENSIONS[block.shape]) in asked and tags not in arrays:
            continue
        name = apply_tags(raw, [block], arrays, tags if tags in arrays else None, comm)
        keys = [(dim, group) for group in block.groups if group.number != 0]
        if rivals := {owners.get(key, name) for key in keys} - {name}:
            raw.notes.append(several(min(map(str, rivals)), str(name)))
            block.groups = {}
        else:
            owners |= dict.fromkeys(keys, name)


def _values(item: Element, path: Path, comm: MPI.Comm) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    if item.get("ItemType", "Uniform") != "Uniform" or "Reference" in item.attrib or len(item):
        raise ValueError("it has a DataItem that refers to others. Save it with plain arrays")
    if comm.size > 1 and storage != "HDF":
        raise ValueError("its arrays are not in HDF5")
    if storage == "XML":
        return numbers(text.split()).reshape(shape)
    name, *dataset = re.split(r":(?=[^:]*$)", text) if storage == "HDF" else [text]
    if not (path.parent / name).is_file():
        raise ValueError(f"its data file {name} is missing. Keep the two files together")
    if storage == "HDF":
        with opened(path.parent / name) as file:
            if comm.size == 1:
                return array(file[dataset[0]]).reshape(shape)
            rows = share(shape[0], comm)
            if (stored := file[dataset[0]]).shape[0] != shape[0]:
                raise ValueError("its arrays are flat")
            return array(stored, rows).reshape(rows.stop - rows.start, *shape[1:])
    if storage != "BINARY" or item.get("Compression", "Raw") != "Raw":
        raise ValueError(f"its data are in the format {storage}, or compressed. Save them as HDF5")
    number = item.get("DataType", item.get("NumberType", "Float")).lower()
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    kind = number[0].replace("c", "i") + ("1" if "char" in number else item.get("Precision", "4"))
    data, count = used(path.parent / name).read_bytes()[int(item.get("Seek", 0)) :], np.prod(shape)
    if count * np.dtype(kind).itemsize > len(data):
        raise ValueError(f"its data file {name} is too small, so {CUT_SHORT}")
    return np.frombuffer(data, order + kind, int(count)).reshape(shape)
