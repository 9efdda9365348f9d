"""How well the data determine the parameters, from the derivatives at the best point."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .data import Data
from .search import NOISE, Point
from .unknowns import Unknowns

_TIED = 0.995  # The correlation from which two parameters cannot be told apart.
_UNEQUAL = 10.0  # The ratio of two columns' misfits from which one of them rules the fit.
_UNLIKELY = 1e-3  # The chance of the misfit below which the standard deviations are doubted.


def assessment(
    unknowns: Unknowns, data: Data, best: Point, residuals: np.ndarray
) -> dict[str, Any]:
    """The parameters with their errors, the misfit, and warnings. ``residuals`` are scaled."""
    values, ssr = unknowns.values(best.z), float(residuals @ residuals)
    freedom = len(residuals) - len(values)
    variance = 1.0 if data.absolute else ssr / freedom if freedom else np.nan
    _, sizes, directions = np.linalg.svd(best.jacobian, full_matrices=False)
    level = 1e-9 * np.linalg.norm(residuals + data.scales * data.values)
    free = sizes <= max(NOISE * sizes[0], level, 1e-100)
    inverse = directions.T / np.maximum(sizes, 1e-8 * sizes[0] + 1e-100) ** 2 @ directions
    spread = np.sqrt(np.diag(inverse))
    correlation = (inverse / np.outer(spread, spread)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    # The noise of the derivatives gives every parameter a little of a free direction.
    lost = np.linalg.norm(directions[free], axis=0) > 0.03
    if free.any():
        spread = np.linalg.norm(directions[~free] / sizes[~free, None], axis=0)
    with np.errstate(invalid="ignore"):
        relative = np.where(lost, np.inf, spread * variance**0.5)
    errors = relative * unknowns.slopes(best.z)
    reach = special.ndtri(0.975) if data.absolute else special.stdtrit(freedom, 0.975)
    parameters = {
        name: {"value": x, "standard_error": e, "interval_95": [x - reach * e, x + reach * e]}
        for (name, x), e in zip(values.items(), errors.tolist(), strict=True)
    }
    plain, names = residuals / data.scales, data.names
    misfits = {x: float(np.mean(plain[data.columns == x] ** 2) ** 0.5) for x in names}
    return {
        "parameters": parameters,
        "ssr": ssr,
        "rms": misfits,
        "points": len(residuals),
        "correlation": correlation.tolist(),
        "warnings": [
            *_of_parameters(unknowns, best, relative, correlation),
            *_of_misfit(data, misfits, ssr, freedom),
        ],
    }


def _of_parameters(
    unknowns: Unknowns, best: Point, relative: np.ndarray, correlation: np.ndarray
) -> Iterator[str]:
    names, sides = unknowns.names, unknowns.sides(best.z)
    for i in np.flatnonzero(sides):
        yield (
            f"{names[i]} sits on its {'upper' if sides[i] > 0 else 'lower'} bound, "
            f"{unknowns.bounds[int(sides[i] > 0), i]:g}, where the standard errors do not hold. "
            "Fix it and fit the others, or widen the bound if the model allows."
        )
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) > _TIED, 1)), strict=True):
        yield (
            f"{names[i]} and {names[j]} cannot be told apart: their correlation is "
            f"{correlation[i, j]:.4f}. Fix one of them, or add data that separate them."
        )
    if vague := [
        names[i] for i in np.flatnonzero(unknowns.are_vague(best.z, relative) & (sides == 0))
    ]:
        yield (
            f"The data do not determine {' and '.join(vague)}: the standard error exceeds the "
            "value. The fit may have ended on a plateau where the model hardly depends on that, as "
            "where its memory vanishes. Try another start, or fit fewer parameters."
        )


def _of_misfit(data: Data, misfits: dict[str, float], ssr: float, freedom: int) -> Iterator[str]:
    if not freedom and not data.absolute:
        yield "With as many parameters as data, there are no standard errors. Add data."
    if data.absolute and freedom and special.chdtrc(freedom, ssr) < _UNLIKELY:
        yield (
            f"The misfit is {(ssr / freedom) ** 0.5:.3g} times what the standard deviations "
            "explain, so the standard errors are too small. Check the model and the deviations."
        )
    least, most = (f(misfits, key=misfits.__getitem__) for f in (min, max))
    if np.all(data.scales == 1) and not data.absolute and misfits[most] > _UNEQUAL * misfits[least]:
        yield (
            f"{most} misses by over {_UNEQUAL:g} times as much as {least}, and so rules the fit. "
            "Give each column its standard deviation (--sigma)."
        )
