"""What a summary says of a free-running network's pace: the cause of slowness, and its remedy."""

import math
from collections.abc import Iterator

from srrw.model.faults.hindrances import holds_up
from srrw.model.faults.kinds import Duplicate, Shock
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.slowness import NOTABLE_STRETCH, Cause, Slowness
from srrw.results.runlog.records import Engine

_AIMED_STRETCH = 1.02
_OVERLOAD_HEADROOM = 1.5
_NAGLE_MS = (8, 100)
"""Nagle's algorithm delays many moves by 40 ms. The mean is then in this range."""


class PaceDiagnosis:
    """This works out why the first run was slow, if it was, and which slot length would help."""

    def __init__(self, pool: Pool, engine: Engine) -> None:
        self._pool, self._spec, self._engine = pool, pool.spec, engine
        self._slot_ms, counts = pool.spec.slot_ms or 0.0, pool.first.counts
        self._slowness = pool.first.slowness or Slowness()
        self._stretch = self._slowness.stretch(counts.calm_hops, counts.calm_hop_slots)
        faults = [episode.incident.fault for episode in pool.first.episodes]
        self._was_held_up = any(map(holds_up, faults))
        self._was_loaded = any(isinstance(fault, Duplicate | Shock) for fault in faults)
        had_faults = self._was_loaded if self._slowness.follows_faults else bool(faults)
        self.causes = self._slowness.causes(self._stretch, had_faults=had_faults)
        self.suggested_slot_ms = self._suggestion()

    def notes(self) -> Iterator[str]:
        yield from map(self._explain, self.causes)
        yield from self._rest()
        spec = self._spec
        if spec.network_keys and not (self._engine == "simulator" and spec.slot_ms):
            keys = " and ".join(f"timing.{key}" for key in spec.network_keys)
            yield f"this run ignored {keys}, which only `srrw simulate` obeys, in free mode"
        if spec.link_keys and not spec.slot_ms:
            keys = " and ".join(f"links.{key}" for key in spec.link_keys)
            yield f"this run ignored {keys}, which only free mode obeys"

    def _rest(self) -> Iterator[str]:
        """Account for the time of a hop that no cause explains."""
        counts = self._pool.first.counts
        stretch = counts.hop_slots / counts.hops if counts.hops else 1.0
        own = max(1.0, counts.calm_hop_slots / counts.calm_hops) if counts.calm_hops else None
        if self._was_held_up and own and stretch > NOTABLE_STRETCH * own:
            since = f" from {own:.2f}" if own > NOTABLE_STRETCH else ""
            yield f"faults stretched a hop{since} to {stretch:.2f} slots on average, {self._effect}"
        elif not self.causes and stretch > NOTABLE_STRETCH:
            load = self._was_loaded and self._slowness.follows_faults
            hint = ". Most were on time; shocks and duplicates add to the load" if load else ""
            yield f"a hop took {stretch:.2f} slots on average, {self._effect}{hint}"

    @property
    def _effect(self) -> str:
        if self._spec.pace == "measured":
            return "and the nodes counted ages at that pace"
        return 'which inflates the population; timing.pace = "measured" would not'

    def _explain(self, cause: Cause) -> str:
        hop = f"a hop took {self._stretch:.2f} slots of {self._slot_ms:g} ms"
        slot = f"timing.slot_ms = {self.suggested_slot_ms or 0:g}"
        match cause:
            case "overload" if "mbit_per_s" in self._spec.link_keys:
                return (
                    "overload: tokens queued for the links' bandwidth, or for the machine; "
                    f"{hop}, {self._effect}"
                )
            case "outage":
                seconds = self._slowness.longest_silence * self._slot_ms / 1000
                return (
                    f"outage: no report came for up to {seconds:.1f} s, and then the same tokens "
                    "went on. Look for a freeze of the broker, its host or the network"
                )
            case "overload":
                return (
                    "overload: the machine or the broker did not keep up, and got slower with "
                    f"each token; {hop}, {self._effect}. Use a faster broker or more cores, "
                    f"or {slot}"
                )
            case "latency":
                return (
                    f"steady latency: {hop}, {self._effect}.{self._nagle_hint()} On this network, "
                    f"{slot} would make a step one slot"
                )
        return (
            f"slow spells: {hop} on average, though most were on time. Look for other work on the "
            "hosts or the network"
        )

    def _nagle_hint(self) -> str:
        late_ms = (self._stretch - (self._spec.pace != "measured")) * self._slot_ms
        is_known = self._engine == "simulator" or self._spec.link_keys
        if is_known or not _NAGLE_MS[0] <= late_ms <= _NAGLE_MS[1]:
            return ""
        return " If the broker is Mosquitto, check that it has `set_tcp_nodelay true`."

    def _suggestion(self) -> float | None:
        if self._spec.pace == "measured":
            if not {"latency", "overload"} & {*self.causes}:
                return None
            headroom = _OVERLOAD_HEADROOM if "overload" in self.causes else 1
            return _rounded_up(self._stretch * self._slot_ms * headroom)
        if self._stretch <= NOTABLE_STRETCH or self.causes == ["outage"]:
            return None
        # By the clock, latency must be a small part of a slot.
        needed = (self._stretch - 1) * self._slot_ms / (_AIMED_STRETCH - 1)
        # Overload makes extra tokens, which add to the load. A longer slot would not have them.
        highest, corridor = max(self._pool.by_population.histogram, default=0), self._spec.corridor
        if corridor and highest > corridor[1]:
            needed = max(2 * self._slot_ms, needed * corridor[1] / highest)
        return _rounded_up(needed)


def _rounded_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)
