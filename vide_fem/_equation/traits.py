"""What kind of system the terms make: which lead, which dofs are multipliers, what is left free."""

import itertools

import numpy as np

from .._errors import InputError
from .._solvers.combination import Combination
from .._space.parallel import anywhere
from .._time.operators import shortest_step
from .operators import Operators


class Structure:
    """Reads the matrices of a `Combination`, and refuses those that have no solution. Collective.

    Attributes:
        leading: Coefficients of the terms at an instant. Those that lead at no dof are 0.
        regular: Whether whole derivatives lead at all dofs, at least one order above any kernel.
            The solution then jumps only with its boundary values.
        multipliers: Marks the dofs that enforce a constraint at each instant, as a pressure does.
        inert: Marks the dofs whose own derivative leads their equation.
        accelerated: Marks those with their own second derivative in it.
    """

    def __init__(
        self, operators: Operators, matrix: Combination, held: np.ndarray, end: float
    ) -> None:
        self._operators, in_time, size = operators, operators.in_time, operators.layout.size
        self.leading, self.regular = np.eye(len(matrix.table))[0], True
        self.multipliers, self.accelerated = np.zeros((2, size), dtype=bool)
        self.inert = np.ones(size, dtype=bool)
        if operators.classical:
            return
        free = np.ones(size, dtype=bool)
        free[held] = False
        more = len(matrix.table) - len(in_time)  # A Jacobian counts like A.
        orders = np.array([x.order for x in in_time] + [0.0] * more)
        derivatives = np.array([x.derivative for x in in_time] + [0] * more)
        plain = np.array([x.kernel is None for x in in_time] + [True] * more)
        rate = 1 / shortest_step(in_time, end)
        gains = np.append(operators.gains(rate), [-1.0] * more)
        rows, columns = (
            np.array([matrix.magnitudes(j, free, turned) > 0 for j in range(len(gains))]) & free
            for turned in (False, True)
        )
        self._refuse(free & ~(rows.any(axis=0) & columns.any(axis=0)), _NO_TERM)
        diagonals = matrix.diagonals() * free
        signs = np.sign(diagonals * gains[:, None])
        self.accelerated = signs[derivatives == 2].any(axis=0)
        remembered = columns[~plain | (derivatives > 0)].any(axis=0)
        unheld = self._operators.by_field(signs.any(axis=0) | remembered) == 0
        self.multipliers = free & unheld[operators.field]

        self.leading, self.inert, waiting = 0 * gains, np.zeros(size, dtype=bool), free.copy()
        for _, group in itertools.groupby(np.argsort(-orders), orders.__getitem__):
            terms = list(group)
            led = waiting & rows[terms].any(axis=0)
            if anywhere(operators.comm, led.any()):
                own = gains[terms] @ diagonals[terms]
                self.leading[terms], waiting = gains[terms], waiting & ~led
                if derivatives[terms].any() or (operators.symmetric and not more):
                    # One equation of a system may have its sign turned, to make it symmetric.
                    turned = ~(signs > 0).any(axis=0) & (np.sum(signs < 0, axis=0) > 1)
                    turned |= not derivatives[terms].any()
                    self._refuse(led & (own < 0) & ~(turned & (operators.fields > 1)), _NEGATIVE)
                self.inert |= led & (own > 0) & (orders[terms[0]] > 0)
        leads = self.leading != 0
        self.regular = (
            not anywhere(operators.comm, np.any(free & ~self.inert))
            and bool(plain[leads].all())
            and bool(np.all(orders[~plain] <= orders[leads].min(initial=2) - 1))
        )
        if not leads.any():  # Every dof is held.
            self.leading = gains

    def _refuse(self, marked: np.ndarray, message: str) -> None:
        operators = self._operators
        counts = operators.by_field(marked)
        if counts.any():
            field = int(np.argmax(counts))
            where = f"{counts[field]:.0f} dofs" + f" of field {field}" * (operators.fields > 1)
            raise InputError(message.format(where))


_NO_TERM = (
    "The system is singular: {} are in no term of the equation. Check that the forms cover every "
    "region and every field, and that their coefficients are not 0. With a constraint, use a "
    "stable pair of elements such as Taylor-Hood."
)
_NEGATIVE = (
    "The leading coefficient, that of the highest order in time, is negative at {}, so the "
    "equation has no stable solution. It must be positive: check the signs of the forms."
)
