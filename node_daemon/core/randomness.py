"""Counter-based randomness: a draw is a hash of seed, run, token, visit and purpose.

No generator keeps state, so the order in which tokens arrive cannot change a result. The hash is
SplitMix64 (Steele, Lea and Flood, 2014): each token seeds a stream of its own, and its visit and
the purpose pick the position in it.
"""

import enum
import functools
from hashlib import blake2b

_MASK = (1 << 64) - 1
GOLDEN = 0x9E3779B97F4A7C15
MULTIPLIERS = _FIRST, _SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
PURPOSES = 16


class Purpose(enum.IntEnum):
    """What a draw decides. Changing these numbers would change the result of every seed."""

    OUTCOME = 0
    STEP = 1
    COPY = 2
    BIRTH = 3
    PLACE = 4
    REMOVE = 5
    DROP = 6
    DUPLICATE = 7
    DELAY = 8
    SCHEDULE = 9
    CREATE = 10
    DETOUR = 11
    LINK = 12
    SPELL_GAP = 13
    SPELL = 14


class Origin(enum.IntEnum):
    """How a token was created. It is the low two bits of the id, so every report shows it."""

    INITIAL = 0
    FORK = 1
    """Also for a token that an idle node creates."""
    REGENERATION = 2
    INSERTED = 3


def mix(value: int) -> int:
    """Apply SplitMix64's output function, a bijection on 64 bits."""
    value = ((value ^ (value >> 30)) * _FIRST) & _MASK
    value = ((value ^ (value >> 27)) * _SECOND) & _MASK
    return value ^ (value >> 31)


_stream = functools.lru_cache(maxsize=1 << 12)(mix)
"""A token draws from its stream again and again."""


def derive(key: int, index: int) -> int:
    """Return the `index`-th word of the stream that `key` seeds. It is also an independent key."""
    return mix((key + (index + 1) * GOLDEN) & _MASK)


def run_key(seed: int, run: int) -> int:
    return derive(derive(seed, 0), run)


def node_id(name: str) -> int:
    """Hash a node's name to the id that takes a token's place in the draws of its idle steps."""
    return int.from_bytes(blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest())


def word(key: int, token: int, visit: int, purpose: Purpose) -> int:
    return derive(_stream(key ^ token), visit * PURPOSES + purpose)


def uniform(key: int, token: int, visit: int, purpose: Purpose) -> float:
    """Return a draw from [0, 1)."""
    return (word(key, token, visit, purpose) >> 11) * 2.0**-53


def token_id(key: int, parent: int, visit: int, origin: Origin) -> int:
    """Return a new 63-bit id.

    For tokens without a parent, `parent` tells apart those born together.
    """
    purpose = Purpose.COPY if origin is Origin.FORK else Purpose.BIRTH
    return (word(key, parent, visit, purpose) >> 3) << 2 | origin


def origin_of(token: int) -> Origin:
    return Origin(token & 3)
