"""Why a free-running network was slow: an outage, steady latency, overload, or only in spells.

Hops are timed in blocks, without what faults added to them.

- In an **outage** all reports stop, and then the same tokens go on. Those hops are set aside.
- If the median block is slow and blocks get slower as tokens are added, that is **overload**.
- If the median block is slow whatever the population, that is steady **latency**.
- If the mean is slow and the median is not, the network was slow in **spells**.
"""

import math
from itertools import accumulate
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from srrw.results.ledger.steps import StepTotals

Cause = Literal["outage", "latency", "overload", "spells"]

NOTABLE_STRETCH = 1.05
HOPS_PER_BLOCK = 50
OUTAGE_STEPS = 10
OVERLOAD_ELASTICITY = 0.4
"""A hop's time grows with this power of the population: 1 in a full queue, and 0 with none."""

_BINS_PER_E = 100


def without_faults(step: StepTotals, is_calm: bool) -> StepTotals | None:
    """Return the step with the network's own hops, or None if it has none."""
    if step.faulted is None:  # An older log does not tell them apart, so any fault voids a step.
        return step if step.hops and is_calm else None
    hops, slots = step.hops - step.faulted[0], step.hop_slots - step.faulted[1]
    return replace(step, hops=hops, hop_slots=slots) if hops and step.known else None


class _Sums(Struct, array_like=True):
    """These sums are over points (z, t): their weight, and the weighted z, t, z² and z t."""

    weight: float = 0.0
    z: float = 0.0
    t: float = 0.0
    zz: float = 0.0
    zt: float = 0.0

    def add(self, z: float, t: float, weight: float = 1.0) -> None:
        self.weight += weight
        self.z, self.t = self.z + weight * z, self.t + weight * t
        self.zz, self.zt = self.zz + weight * z * z, self.zt + weight * z * t


class Slowness(Struct):
    stalled_hops: int = 0
    stalled_slots: float = 0.0
    longest_silence: float = 0.0
    blocks: dict[int, int] = {}
    """The number of blocks, by the rounded logarithm of their stretch."""
    open_block: _Sums = field(default_factory=_Sums)
    all_blocks: _Sums = field(default_factory=_Sums)
    follows_faults: bool = False
    """Whether the ledger took the faults' part off each hop."""

    def add(self, step: StepTotals) -> None:
        self.follows_faults = step.faulted is not None
        if step.stalled_hops:
            self.stalled_hops += step.stalled_hops
            self.stalled_slots += step.stalled_slots
            self.longest_silence = max(self.longest_silence, step.silent_slots)
        if not (hops := step.hops - step.stalled_hops):
            return
        block = self.open_block
        block.add(step.population, (step.hop_slots - step.stalled_slots) / hops, hops)
        if block.weight >= HOPS_PER_BLOCK:
            stretch = max(block.t / block.weight, 1e-3)
            level = round(_BINS_PER_E * math.log(stretch))
            self.blocks[level] = self.blocks.get(level, 0) + 1
            self.all_blocks.add(block.z / block.weight, stretch)
            self.open_block = _Sums()

    def stretch(self, calm_hops: int, calm_hop_slots: float) -> float:
        """Return the mean slots that a hop took, with outages left out."""
        hops = calm_hops - self.stalled_hops
        return (calm_hop_slots - self.stalled_slots) / hops if hops else 1.0

    def causes(self, stretch: float, *, had_faults: bool) -> list[Cause]:
        """Name the causes. If it `had_faults` that may explain spells, those are not named."""
        median = self._median(default=stretch)
        is_outage = self.longest_silence > OUTAGE_STEPS * median
        causes: list[Cause] = ["outage"] if is_outage else []
        if stretch <= NOTABLE_STRETCH:
            return causes
        if median > NOTABLE_STRETCH:
            return [*causes, "overload" if self._elasticity() > OVERLOAD_ELASTICITY else "latency"]
        # The pace takes some steps to come back after an outage.
        return causes if causes or had_faults else ["spells"]

    def _median(self, default: float) -> float:
        levels = sorted(self.blocks)
        below = accumulate(self.blocks[level] for level in levels)
        half = self.all_blocks.weight / 2
        middle = (level for level, count in zip(levels, below, strict=True) if count >= half)
        return math.exp(next(middle) / _BINS_PER_E) if levels else default

    def _elasticity(self) -> float:
        """Return the power of the population with which a hop's time grows.

        It is the least-squares slope over the ratio of the means, or 0 if z never varies.
        """
        sums = self.all_blocks
        spread = sums.weight * sums.zz - sums.z**2
        if spread <= 1e-6 * sums.z**2:
            return 0.0
        return (sums.weight * sums.zt - sums.z * sums.t) / spread * sums.z / sums.t
