"""Local coordinate systems, as Abaqus and Nastran define them."""

from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg  # Exact at right angles, so that a flat mesh stays flat.


class Frame(NamedTuple):
    """An origin, and three axes as rows."""

    origin: np.ndarray = np.zeros(3)
    axes: np.ndarray = np.eye(3)

    def place(self, points: np.ndarray) -> np.ndarray:
        """The global coordinates of local Cartesian ones."""
        return self.origin + points @ self.axes


def axes_from(first: np.ndarray, in_plane: np.ndarray) -> np.ndarray:
    """Right-handed axes: along a vector, towards a second one, and normal to both."""
    normal = np.cross(first, in_plane)
    if not np.linalg.norm(normal) > 0:
        raise ValueError("the points that define a coordinate system lie on one line")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def cylindrical(points: np.ndarray) -> np.ndarray:
    """From the radius, the angle in degrees and the height."""
    radius, angle, height = points.T
    return np.stack([radius * cosdg(angle), radius * sindg(angle), height], axis=-1)


def spherical(radius: np.ndarray, around: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the radius, and the degrees around the third axis and above the plane of the others."""
    return cylindrical(np.stack([radius * cosdg(above), around, radius * sindg(above)], axis=-1))


def rotation(axis: np.ndarray, degrees: float) -> np.ndarray:
    """The matrix that turns rows about an axis."""
    if not np.linalg.norm(axis) > 0:
        raise ValueError("the axis of a rotation has no length")
    n, cos, sin = axis / np.linalg.norm(axis), cosdg(degrees), sindg(degrees)
    return cos * np.eye(3) + (1 - cos) * np.outer(n, n) + sin * np.cross(n, np.eye(3))
