"""XDMF files with one element shape a grid.

meshio refuses the several grids in which DOLFINx stores a mesh and its tags, and reads the inline
coordinates of DOLFINx in single precision.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..nodes import in_vtk_order
from ..raw import CORNERS, DIMENSIONS, Block, RawMesh
from ..sources import used
from .generic import read_generic
from .hdf import array, opened
from .tags import apply_tags, several
from .text import CUT_SHORT, numbers

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}


def read_xdmf(path: Path, tags: str | None) -> RawMesh:
    """The mesh. Its points are empty if the file holds only tags for a mesh stored elsewhere."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    raw, data = RawMesh(np.empty((0, 3)), []), []
    for grid in grids:
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        assert topology is not None
        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if kind == "mixed":
            items = [x for x in root.iter("DataItem") if x.get("Format") in ("HDF", "Binary")]
            files = [path.parent / (x.text or "").strip().rsplit(":", 1)[0] for x in items]
            return read_generic(path, tags, filter(Path.is_file, files))
        if geometry is not None and geometry.find("DataItem") is not None:
            found = _points(geometry, path)
            if len(raw.points) and not np.array_equal(raw.points, found):
                raise ValueError("it holds several meshes. Save the one you want by itself")
            raw.points = found
        if len((block := _block(topology, kind, path)).nodes):
            raw.blocks.append(block)
            attributes = grid.findall("Attribute[@Center='Cell']")
            data.append({x.get("Name", ""): [_array(x, path)] for x in attributes})
        if grid.find("Set") is not None:
            raw.notes.append("its <Set> elements are not read. Save the groups as cell data")
    if tags is not None and not any(tags in arrays for arrays in data):
        raise ValueError(f"it has no cell data named {tags!r}, only {[x for y in data for x in y]}")
    _group(raw, data, tags)
    return in_vtk_order(raw) if len(raw.points) else raw


def _group(raw: RawMesh, data: list[dict], tags: str | None) -> None:
    """Arrays in different grids add up, unless one is asked for or two use the same number."""
    pairs = list(zip(raw.blocks, data, strict=True))
    asked = {DIMENSIONS[block.shape] for block, arrays in pairs if tags in arrays}
    owners: dict[tuple, str | None] = {}
    for block, arrays in pairs:
        if (dim := DIMENSIONS[block.shape]) in asked and tags not in arrays:
            continue
        name = apply_tags(raw, [block], arrays, tags if tags in arrays else None)
        keys = [(dim, group) for group in block.groups if group.number != 0]
        if rivals := {owners.get(key, name) for key in keys} - {name}:
            raw.notes.append(several(str(rivals.pop()), str(name)))
            block.groups = {}
        else:
            owners |= dict.fromkeys(keys, name)


def _points(geometry: ElementTree.Element, path: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([_values(x, path).ravel() for x in geometry.findall("DataItem")])
    if kind not in ("X", "XY", "XYZ"):
        raise ValueError(f"its geometry type {kind} is not read. Save an unstructured mesh")
    return _array(geometry, path).astype(float).reshape(-1, len(kind))


def _block(topology: ElementTree.Element, kind: str, path: Path) -> Block:
    name, _, width = kind.partition("_")
    shape = _SHAPES.get(name, name.replace("wedge", "prism"))
    if shape not in CORNERS or "Order" in topology.attrib:
        raise ValueError(f"its topology type {kind!r}, or its Order, is not read")
    nodes = _array(topology, path).astype(np.int64) - int(topology.get("BaseOffset", 0))
    count = int(width or topology.get("NodesPerElement") or CORNERS[shape])
    if (
        shape == "interval"
        and not width
        and count > 2
        and "NumberOfElements" not in topology.attrib
    ):
        raise ValueError("it has polylines of several segments. Save each segment as a cell")
    return Block(shape, nodes.reshape(-1, nodes.shape[1] if nodes.ndim == 2 else count))


def _array(parent: ElementTree.Element, path: Path) -> np.ndarray:
    if (item := parent.find("DataItem")) is None:
        raise ValueError(f"a {parent.tag} has no DataItem")
    return _values(item, path)


def _values(item: ElementTree.Element, path: Path) -> np.ndarray:
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    if item.get("ItemType", "Uniform") != "Uniform" or "Reference" in item.attrib or len(item):
        raise ValueError("it has a DataItem that refers to others. Save it with plain arrays")
    if storage == "XML":
        return numbers(text.split()).reshape(shape)
    name, *dataset = re.split(r":(?=[^:]*$)", text) if storage == "HDF" else [text]
    if not (path.parent / name).is_file():
        raise ValueError(f"its data file {name} is missing. Keep the two files together")
    if storage == "HDF":
        with opened(path.parent / name) as file:
            return array(file[dataset[0]]).reshape(shape)
    if storage != "BINARY" or item.get("Compression", "Raw") != "Raw":
        raise ValueError(f"its data are in the format {storage}, or compressed. Save them as HDF5")
    number = item.get("DataType", item.get("NumberType", "Float")).lower()
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    kind = number[0].replace("c", "i") + ("1" if "char" in number else item.get("Precision", "4"))
    data, count = used(path.parent / name).read_bytes()[int(item.get("Seek", 0)) :], np.prod(shape)
    if count * np.dtype(kind).itemsize > len(data):
        raise ValueError(f"its data file {name} is too small, so {CUT_SHORT}")
    return np.frombuffer(data, order + kind, int(count)).reshape(shape)
