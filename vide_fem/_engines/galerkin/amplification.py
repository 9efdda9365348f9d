"""A bound on what the equation has made of the errors of earlier steps. Floats in, floats out."""

import math
from dataclasses import dataclass, replace

FRONT = 1.5  # The leading edge of a front grows about so much faster than a constant would.
ROUNDING = 1e-15  # Of the solution: what an iterative solver leaves everywhere, at best.
SUSPECT_GAIN = 3.0  # A bound that is less above the plain sum of the errors shows no growth.


@dataclass(frozen=True)
class Amplification:
    """Errors here are relative to the largest size of the solution so far.

    Attributes:
        rate: At which a disturbance grew on the last step.
        plain: The sum of the errors that the steps have passed on.
        grown: The same if each had grown at those rates ever since.
        delay: The time by which those errors have put the solution off, if the data are steady.
            An error is then amplified as the speed of the solution rises.
        speed: That on the last step.
    """

    rate: float = 1e300
    plain: float = 0.0
    grown: float = 0.0
    delay: float = 0.0
    speed: float = 0.0

    def after_step(
        self, length: float, rate: float, error: float, change: float, rise: float
    ) -> "Amplification":
        """With one more step.

        Args:
            error: What the step passes on.
            change: That of the solution over the step, if the data are steady. Else 0.
            rise: The factor by which the largest size has risen.
        """
        gain = math.exp(min(rate * length, 100.0))
        return replace(
            self,
            rate=rate,
            plain=self.plain / rise + error,
            grown=min(self.grown * gain / rise + error, 1e100),
            delay=self.delay + length * min(error / change, 1.0) if change else 0.0,
            speed=change / length,
        )

    def may_exceed(self, tol: float) -> bool:
        """Whether amplification may have taken the error above ``tol``."""
        return max(self.grown, self.delay * self.speed) > max(tol, SUSPECT_GAIN * self.plain)

    def caution(self, time_left: float, rtol: float) -> float:
        """The share of its usual error that an iterative solver may leave.

        Its errors are spread over the mesh, and act as seeds ahead of a front. A direct solver's
        are small wherever the solution is.
        """
        return min(max(math.exp(-FRONT * self.rate * time_left), ROUNDING / rtol), 1.0)
