"""MED files, from Salome and Gmsh."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..nodes import in_vtk_order
from ..raw import Block, Group, RawMesh
from .hdf import array, opened
from .text import name_in

_SHAPES = {
    "PO1": "point",
    **dict.fromkeys(["SE2", "SE3", "SE4"], "interval"),
    **dict.fromkeys(["TR3", "TR6", "TR7"], "triangle"),
    **dict.fromkeys(["QU4", "QU8", "QU9"], "quadrilateral"),
    **dict.fromkeys(["TE4", "T10"], "tetrahedron"),
    **dict.fromkeys(["HE8", "H20", "H27"], "hexahedron"),
    **dict.fromkeys(["PE6", "P15", "P18"], "prism"),
    **dict.fromkeys(["PY5", "P13"], "pyramid"),
}


def read_med(path: Path) -> RawMesh:
    """Each element has the number of a family, which lists the groups that it is part of."""
    with opened(path) as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise ValueError(f"it holds {len(meshes)} meshes. Save the one you want by itself")
        top = step = file["ENS_MAA"][meshes[0]]
        if top.attrs.get("REP", 0) or top.attrs.get("TYP", 0):
            raise ValueError("it is structured, or not Cartesian. Save it as an unstructured mesh")
        if "NOE" not in top:
            steps = [x for x in top if "NOE" in top[x]]
            if len(steps) != 1:
                raise ValueError(f"its mesh has {len(steps)} time steps. Save one of them")
            step = top[steps[0]]
        listed = top["FAS"] if "FAS" in top else file.get(f"FAS/{meshes[0]}", {})
        raw = RawMesh(_columns(step["NOE/COO"]).astype(float), [])
        families = _families(listed.get("ELEME", {}))
        alone = {numbers[0]: name for name, numbers in families.items() if len(numbers) == 1}
        for kind, cells in step.get("MAI", {}).items():
            if kind not in _SHAPES:
                raise ValueError(f"it has {kind} cells. Use simplices or boxes")
            block = Block(_SHAPES[kind], _columns(cells["NOD"]).astype(np.int64) - 1)
            raw.blocks.append(block)
            if "FAM" not in cells:
                continue
            block.tag(values := array(cells["FAM"]), alone, ungrouped=None)
            for name, numbers in families.items():
                rows = np.flatnonzero(np.isin(values, numbers))
                if len(rows) and alone.get(numbers[0]) != name:
                    block.groups[Group(name, None)] = rows
        if "FAM" in step["NOE"]:
            values = array(step["NOE/FAM"])
            for name, numbers in _families(listed.get("NOEUD", {})).items():
                raw.node_sets[Group(name, None)] = np.flatnonzero(np.isin(values, numbers))
    return in_vtk_order(raw)


def _columns(dataset: Any) -> np.ndarray:
    return array(dataset).reshape(-1, int(dataset.attrs["NBR"])).T


def _families(listed: Any) -> dict[str, list[int]]:
    """The families of each group."""
    found = defaultdict(list)
    for family in listed.values():
        for name in array(family["GRO/NOM"]) if "GRO" in family else ():
            found[name_in(name)].append(int(family.attrs["NUM"]))
    return found
