"""Halving every cell of a mesh, of any shape and order, with its names."""

import dataclasses
import functools
import itertools

import basix
import numpy as np

from .clean import CleanMesh, Groups, unique_rows
from .nodes import lagrange


def halved(mesh: CleanMesh) -> CleanMesh:
    """Curved cells keep their shape. A new node is known by its place between the old corners."""
    count, corners = len(mesh.cells), mesh.cells[:, : len(_topology(mesh.shape)[0])]
    variants = _children(mesh.shape)
    own, linear = lagrange(mesh.shape, mesh.degree), lagrange(mesh.shape, 1)
    steps = 2 * mesh.degree
    nodes = np.rint(_at(linear, own.points) @ variants * mesh.degree).astype(int)
    first, pattern = unique_rows(nodes.reshape(-1, nodes.shape[-1]))
    places = nodes.reshape(-1, nodes.shape[-1])[first] / steps
    pattern = pattern.reshape(nodes.shape[:-1])[_best_variant(mesh)]

    shares = np.rint(_at(linear, places) * steps**3).astype(np.int64)
    keys = np.sort(np.where(shares, corners[:, None] * (steps**3 + 1) + shares, -1), axis=2)
    first, numbers = unique_rows(keys.reshape(-1, keys.shape[-1]))
    points = (_at(own, places) @ mesh.points[mesh.cells]).reshape(len(numbers), -1)[first]
    cells = numbers.reshape(count, -1)[np.arange(count)[:, None, None], pattern]
    parents = keys.reshape(len(numbers), -1)[first] // (steps**3 + 1)

    each, old = cells.shape[1], mesh.groups
    facets, boundaries = _facets(old, mesh.shape, cells.reshape(count * each, -1), parents)
    groups = Groups(
        {x: np.add.outer(each * rows, range(each)).ravel() for x, rows in old.regions.items()},
        facets,
        boundaries,
        {
            x: np.flatnonzero(np.isin(parents, np.append(members, -1)).all(axis=1))
            for x, members in old.node_sets.items()
        },
    )
    return dataclasses.replace(
        mesh, points=points, cells=cells.reshape(count * each, -1), groups=groups
    )


def _facets(old: Groups, shape: str, cells: np.ndarray, parents: np.ndarray) -> tuple:
    """The new facets that lie on listed ones: their corners come from just those of the old."""
    on_listed = np.isin(parents, np.append(old.facets, -1)).all(axis=1)
    sides = cells[:, _topology(shape)[-2]].reshape(-1, old.facets.shape[1])
    sides = np.sort(sides[on_listed[sides].all(axis=1)], axis=1)
    sides, width = sides[unique_rows(sides)[0]], sides.shape[1]
    origins = np.sort(parents[sides].reshape(len(sides), width * parents.shape[1]), axis=1)
    origins[:, 1:][origins[:, 1:] == origins[:, :-1]] = -1
    fitting = np.sum(origins >= 0, axis=1) == width
    sides, origins = sides[fitting], np.sort(origins[fitting], axis=1)[:, -width:]
    listed, found = np.split(unique_rows(np.vstack([old.facets, origins]))[1], [len(old.facets)])
    # A last row stands for the facets that touch no cell, so that they are still reported.
    boundaries = {
        x: np.flatnonzero(
            np.append(np.isin(found, listed[rows]), not np.isin(listed[rows], found).all())
        )
        for x, rows in old.boundaries.items()
    }
    return np.vstack([sides, np.full((1, width), -1)]), boundaries


def _best_variant(mesh: CleanMesh) -> np.ndarray:
    """The middle of a tetrahedron is cut along its shortest diagonal."""
    if mesh.shape != "tetrahedron":
        return np.zeros(len(mesh.cells), dtype=int)
    signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    return np.argmin(np.linalg.norm(signs @ mesh.points[mesh.cells[:, :4]], axis=2), axis=1)


@functools.cache
def _children(shape: str) -> np.ndarray:
    """For each way to cut the cell, the corners of its parts, in a cell of twice the size."""
    x = basix.geometry(getattr(basix.CellType, shape))
    outer = list(x[:, None] + x)
    if shape == "triangle":
        return np.array([[*outer, x + np.roll(x, 1, axis=0)]])
    if shape != "tetrahedron":
        return np.array([outer])
    variants = []
    for a, b, c, d in ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)):
        ring = [x[a] + x[c], x[c] + x[b], x[b] + x[d], x[d] + x[a], x[a] + x[c]]
        variants.append(outer + [[x[a] + x[b], x[c] + x[d], *y] for y in itertools.pairwise(ring)])
    return np.array(variants)


def _topology(shape: str) -> list:
    return basix.topology(getattr(basix.CellType, shape))


def _at(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    return element.tabulate(0, points)[0, :, :, 0]
