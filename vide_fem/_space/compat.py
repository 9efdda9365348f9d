"""Every difference between the supported DOLFINx versions, 0.9 to 0.11."""

import numpy as np
from dolfinx import fem


def interpolation_points(V: fem.FunctionSpace) -> np.ndarray:
    """The reference points at which the element of ``V`` interpolates."""
    points = V.element.interpolation_points
    return points() if callable(points) else points
