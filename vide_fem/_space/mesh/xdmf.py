"""XDMF files with one element shape a grid.

meshio refuses the several grids in which DOLFINx stores a mesh and its tags, and reads the inline
coordinates of DOLFINx in single precision.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from .generic import chosen_tags, read_generic
from .raw import CORNERS, Block, RawMesh

_SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}


def read_xdmf(path: Path, tags: str | None) -> RawMesh:
    """The mesh. Its points are empty if the file holds only tags for a mesh stored elsewhere."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    points, blocks = None, []
    for grid in grids:
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        assert topology is not None
        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if kind == "mixed":
            return read_generic(path, tags)
        if geometry is not None:
            found = _array(geometry, path, float)
            found = found.reshape(
                -1, len(geometry.get("GeometryType", geometry.get("Type", "XYZ")))
            )
            if points is not None and not np.array_equal(points, found):
                raise ValueError("it holds several meshes. Save the one you want by itself")
            points = found
        name, _, width = kind.partition("_")
        shape = _SHAPES.get(name, name.replace("wedge", "prism"))
        if shape not in CORNERS:
            raise ValueError(f"its topology type {kind!r} is not read")
        nodes = _array(topology, path, np.int64)
        count = nodes.shape[1] if nodes.ndim == 2 else int(width or CORNERS[shape])
        block = Block(shape, nodes.reshape(-1, count))
        arrays = {
            attribute.get("Name", ""): [_array(attribute, path, float)]
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        if (choice := chosen_tags(arrays, tags if tags in arrays else None)) is not None:
            block.tag(choice[0][0], choice[1], choice[2])
        if len(block.nodes):
            blocks.append(block)
    if tags is not None and not any(x.get("Name") == tags for x in root.iter("Attribute")):
        raise ValueError(f"it has no cell data named {tags!r}")
    return RawMesh(np.empty((0, 3)) if points is None else points, blocks)


def _array(parent: ElementTree.Element, path: Path, kind: type) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"a {parent.tag} has no DataItem")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    shape = [int(n) for n in item.get("Dimensions", "-1").split()]
    if storage == "HDF":
        name, dataset = re.split(r":(?=[^:]*$)", text)
        if not (path.parent / name).exists():
            raise ValueError(f"its data file {name} is missing. Keep the two files together")
        with h5py.File(path.parent / name, "r") as file:
            return np.asarray(file[dataset], dtype=kind).reshape(shape)
    if storage == "Binary":
        number = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
        values = np.fromfile(path.parent / text, dtype=number + item.get("Precision", "4"))
        return values.astype(kind).reshape(shape)
    return np.array(text.split(), dtype=float).astype(kind).reshape(shape)
