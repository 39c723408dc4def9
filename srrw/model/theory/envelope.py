"""The theorems' exponential envelopes: L^±(z, A) = Σ π(u) exp(−c_±(u) z A π(u)).

The exact term of node u is r h^(z−1). Its exponent per token, (−ln r − (z − 1) ln h) / z, moves
monotonically from −ln r at z = 1 to −ln h as z grows. So those two ends give the tightest
constants that hold for every population.
"""

from dataclasses import dataclass

import numpy as np

from srrw.model.graphs.graph import Floats
from srrw.model.theory.ages import AgeLaw
from srrw.model.theory.curve import Curve


@dataclass(frozen=True, eq=False)
class Envelopes:
    law: AgeLaw
    slow: Floats
    """c₋ of each node in the law; infinite if the node never reaches any of the ages."""
    fast: Floats
    """c₊."""

    @classmethod
    def of(cls, law: AgeLaw, ages: set[int]) -> "Envelopes":
        """Find the tightest constants for these ages. Age 1 needs none: every age is at least 1."""
        with np.errstate(divide="ignore"):
            exponents = [
                -np.log(tail) / (age * law.stationary)
                for age in ages - {1}
                for tail in law.tails(age)
            ]
        if not exponents:
            return cls(law, np.zeros(len(law.mass)), np.zeros(len(law.mass)))
        return cls(law, np.min(exponents, axis=0), np.max(exponents, axis=0))

    def upper(self, age: int) -> Curve:
        """Return L⁻, the envelope that bounds R(z, age) from above."""
        return self._curve(self.slow, age)

    def lower(self, age: int) -> Curve:
        """Return L⁺, the envelope that bounds R(z, age) from below."""
        return self._curve(self.fast, age)

    def _curve(self, constants: Floats, age: int) -> Curve:
        bases = (
            np.exp(-constants * age * self.law.stationary) if age > 1 else np.ones(len(constants))
        )
        return Curve.of(self.law.mass * bases, bases)
