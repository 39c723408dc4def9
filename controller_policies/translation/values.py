"""The values of a translation. Each is a float, with the kind of object that Python would have."""

import enum
import sys
from typing import Any, NamedTuple

from controller_policies.odds import Regime

FIRST_REGIME = -738_104_926_517.3125
"""A token's note keeps no kinds, so a regime's code is a number that no policy would use."""
REGIME_CODES = {regime: FIRST_REGIME + place for place, regime in enumerate(Regime)}


class Kind(enum.IntEnum):
    """A kind is the type that a value would have in Python.

    Only a float's kind is 0, so that of any other number is true.
    """

    FLOAT = 0
    INT = 1
    BOOL = 2
    UNSURE = 3
    """A whole number from a token's note, which keeps no kinds. It is checked like an int."""
    TEXT = 4
    """The name of a regime."""
    REGIME = 5

    @property
    def text(self) -> str:
        return repr(float(self))


NUMBERS = frozenset({Kind.FLOAT, Kind.INT, Kind.BOOL})
REGIMES = frozenset({Kind.TEXT, Kind.REGIME})

_KINDS = {float: Kind.FLOAT, int: Kind.INT, bool: Kind.BOOL}
_NUMPY_KINDS = {("numpy", "float64"): Kind.FLOAT, ("numpy", "int64"): Kind.INT}


class Value(NamedTuple):
    text: str
    """It cannot fail and has no effect, and only an assignment to a variable can change it."""
    kinds: frozenset[Kind]
    """Those that it may have."""
    held: str = ""
    """What gives its kind while running, if it may have several."""

    @classmethod
    def of(cls, text: str, kind: Kind) -> "Value":
        return cls(text, frozenset({kind}))

    @property
    def kind(self) -> str:
        return self.held if len(self.kinds) > 1 else min(self.kinds).text

    @property
    def pair(self) -> str:
        return f"{self.text}, {self.kind}"


def is_numpys(number: Any) -> bool:
    """Say whether comparing this number gives numpy's bool, whose arithmetic is logic."""
    return type(number).__module__ == "numpy"


def kind_of(number: Any) -> Kind:
    """Return a number's kind. If no float can stand for it, a ValueError says what it is."""
    own = type(number)
    if (kind := _KINDS.get(own)) is None:
        # Other numbers, such as fractions, have an arithmetic of their own.
        named = _NUMPY_KINDS.get((own.__module__, own.__name__))
        kind = Kind.INT if isinstance(number, enum.IntEnum) else named
    if kind is None:
        raise ValueError(f"{number!r:.60}, not a number of Python's own; give a float, int or bool")
    if kind and not (abs(number) <= sys.float_info.max and float(number) == int(number)):
        raise ValueError("a whole number that no float holds exactly; make it a float")
    return kind


def constant(value: Any) -> Value:
    """Translate a number or a regime. For anything else, raise as `kind_of` does."""
    if type(value) in (str, Regime) and value in REGIME_CODES:
        return Value.of(repr(REGIME_CODES[value]), Kind.TEXT if type(value) is str else Kind.REGIME)
    kind = kind_of(value)
    return Value.of(repr(float(value)), kind)
