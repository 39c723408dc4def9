"""The kinds of policy that a design tries, each as a function of the population to aim at."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from controller_policies.credit import MAX_GAIN
from srrw.model.scenario.policies import MAX_AGE, Levels, default_gain
from srrw.model.theory.tails import Tails, tail_series
from srrw.model.theory.traps import WalkWithTraps
from srrw.studies.design.acceptance import PolicyKeys

LEAST_GAIN = 0.001
NEGLIGIBLE_SHARE = 1e-4
MAX_SPREADING_STEPS = 30_000


class Candidate(NamedTuple):
    aimed_at: Callable[[float], PolicyKeys | None]
    settle_steps: int
    """The warm-up after which the population no longer depends on its start."""


class Family(NamedTuple):
    candidates: list[Candidate]
    is_always_shown: bool = False
    """Whether it is tried for comparison even if an earlier one keeps the corridor."""


class Families:
    def __init__(
        self,
        walk: WalkWithTraps,
        corridor: Levels,
        recover_within_steps: int | None,
        loss_rate: float = 0.0,
    ) -> None:
        """Prepare the families for a walk and a corridor.

        `loss_rate` is the measured share of visits that faults and traps together end.
        """
        self._death_rate = max(walk.death_rate, loss_rate)
        self.middle = sum(corridor) / 2
        self._walk = walk
        self._corridor = corridor
        self._sample = walk.sample()
        # On a directed graph most nodes may be all but out of reach, and then they do not matter.
        shares = walk.stationary[walk.honest]
        if not walk.is_reversible:
            shares = shares[shares >= NEGLIGIBLE_SHARE * shares.max()]
        self._visit_gap = 1 / (self.middle * float(np.median(shares)))
        # A surplus shrinks only as fast as tokens end, so with weak traps add terminations.
        least = min(1e-3, 0.02 / self._visit_gap)
        hurried = (
            [min(0.3, factor / recover_within_steps) for factor in (1, 2.5)]
            if recover_within_steps
            else []
        )
        self._end_rates = sorted({max(self._death_rate, least, rate) for rate in (0, *hurried)})
        oldest = math.ceil(20 * self._visit_gap) + 10
        while True:
            oldest = min(oldest, MAX_AGE)
            self._ages = np.unique(np.geomspace(2, oldest, 400).astype(int)).tolist()
            self._tails = tail_series(walk, self._sample.nodes, oldest).at(self._ages)
            if oldest == MAX_AGE or self._eligibility(self.middle)[-1] < self._end_rates[0]:
                break
            oldest *= 4

    def in_order_of_preference(self) -> Iterator[Family]:
        """Yield the families to try, the simplest first and the monitor's regime last."""
        if self._walk.model.graph.trace:  # No forecast of a policy by age holds there.
            yield Family([self._learning_credit()], is_always_shown=True)
            yield Family(list(self._tuned_credits((1.0,))))
            yield Family([self._monitored(boldness) for boldness in (0.1, 0.5, 2)])
            return
        for end_rate in self._end_rates:
            yield Family([self._wac(end_rate, cap) for cap in (0.25, 0.5, 1.0, 0.05)])
        yield Family([self._local(visits, spread) for visits in (10, 40) for spread in (1.5, 1.8)])
        stationary = self._walk.stationary
        is_uneven = bool(stationary.max() > 1.1 * stationary.min())
        if is_uneven:
            scaled = [self._wac(self._end_rates[-1], cap, scaled=True) for cap in (0.25, 1.0)]
            yield Family(scaled, is_always_shown=True)
        yield Family([self._learning_credit()], is_always_shown=True)
        yield Family(list(self._tuned_credits((1.0, 1.5) if is_uneven else (1.0,))))
        yield Family([self._monitored(boldness) for boldness in (0.1, 0.5, 2)])

    def for_unknown_traps(self) -> Iterator[Family]:
        """Yield the families to try against an adversary, which cannot be tuned to a death rate.

        The walk has strong traps, for them to allow for.
        """
        if not self._walk.model.graph.trace:
            yield Family([self._wac(self._end_rates[-1], 0.5)])
        yield Family([self._learning_credit()])
        yield Family(list(self._retuned_learning_credits()))
        if not self._walk.model.graph.trace:
            yield Family([self._local(visits, 1.5) for visits in (10, 40)])
        yield Family([self._monitored(boldness) for boldness in (0.1, 0.5, 2)])

    def _candidate(
        self, aimed_at: Callable[[float], PolicyKeys | None], own_steps: float
    ) -> Candidate:
        """Make a candidate whose warm-up is at least `own_steps`.

        A policy settles no sooner than the first token's offspring spread over the graph.
        """
        spreading = min(5 / (self._gap or 1e-9), MAX_SPREADING_STEPS)
        if trace := self._walk.model.graph.trace:
            spreading = max(spreading, trace.period)
        return Candidate(aimed_at, math.ceil(max(own_steps, spreading)))

    @cached_property
    def _gap(self) -> float:
        """Return the walk's spectral gap. A periodic walk spreads as fast as a lazy one does."""
        walk = self._walk
        if walk.period == 1:
            return walk.spectral_gap
        lazy = walk.model.changed(graph=replace(walk.model.scenario.graph, laziness=0.5))
        return WalkWithTraps(lazy).spectral_gap

    @cached_property
    def _scaled_tails(self) -> Tails:
        """Return the tails for each fork age, taken at the scaled age that each node then has."""
        scales = 1 / (self._walk.size * self._walk.stationary[self._sample.nodes])
        rows = np.searchsorted(self._ages, np.outer(self._ages, scales))
        rows = np.minimum(rows, len(self._ages) - 1)
        return Tails(*(np.take_along_axis(tail, rows, axis=0) for tail in self._tails))

    def _eligibility(self, population: float, *, scaled: bool = False) -> np.ndarray:
        returning, missed = self._scaled_tails if scaled else self._tails
        values: np.ndarray = (returning * missed ** max(0, population - 1)) @ self._sample.mass
        return values

    def _wac(self, end_rate: float, cap: float, *, scaled: bool = False) -> Candidate:
        """Make a `wac` candidate with the highest fork age at which forks balance endings.

        That age has the narrowest forecast.
        """
        terminate = (end_rate - self._death_rate) / float(self._sample.mass.sum())

        def aimed_at(population: float) -> PolicyKeys | None:
            eligibility = self._eligibility(population - 0.5, scaled=scaled)
            enough = np.flatnonzero(eligibility * min(cap, 0.995 - terminate) >= end_rate)
            if not enough.size:
                return None
            keys = {"name": "wac", "fork_age": self._ages[enough[-1]]}
            keys["fork_probability"] = _rounded(end_rate / eligibility[enough[-1]])
            keys |= {"scale_fork_age": True} if scaled else {}
            return keys | ({"terminate_probability": _rounded(terminate)} if terminate else {})

        return self._candidate(aimed_at, 4 / end_rate + 100 * self._visit_gap)

    def _local(self, visits: float, spread: float) -> Candidate:
        """Make a `hysteresis` candidate whose nodes estimate the regime themselves.

        A node averages over about `visits` visits, and acts slowly enough not to overshoot.
        """
        horizon = min(max(2.0, _rounded(visits * self._visit_gap)), MAX_AGE)
        probability = _rounded(min(1, max(0.75 / horizon, 4 * self._death_rate)))

        def aimed_at(population: float) -> PolicyKeys:
            levels = max(1, round(population / spread)), max(1, round(population * spread * 1.1))
            return _hysteresis(probability, levels) | {"regime": "local", "horizon": horizon}

        return self._candidate(aimed_at, 30 * horizon)

    def _learning_credit(self, **keys: float) -> Candidate:
        """Make a `credit` candidate.

        Its defaults, which `keys` override, need not know the traps.
        """
        keys = {"gain": default_gain(self.middle, self._walk.model.graph)} | keys

        def aimed_at(population: float) -> PolicyKeys:
            return {"name": "credit", "target": _rounded(max(1, population)), **keys}

        return self._candidate(aimed_at, 2000 + 400 * self._visit_gap)

    def _retuned_learning_credits(self) -> Iterator[Candidate]:
        usual = default_gain(self.middle, self._walk.model.graph)
        for gain in dict.fromkeys(_rounded(min(usual * by, MAX_GAIN)) for by in (1, 1.6, 0.6)):
            for rate in (gain**2 / 2, 5 * gain**2):
                yield self._learning_credit(gain=gain, learning_rate=min(_rounded(rate), 0.1))

    def _tuned_credits(self, exponents: tuple[float, ...]) -> Iterator[Candidate]:
        """Yield `credit` candidates that do not learn, with several gains.

        With the traps known, a higher target can stand in for the bonus, and has no noise.
        """
        usual = default_gain(self.middle, self._walk.model.graph)
        least = max(LEAST_GAIN, self._death_rate)
        gains = (usual * factor for factor in (1, 0.6, 1.6, 0.35, 0.2, 0.1))
        for gain in dict.fromkeys(_rounded(min(max(one, least), MAX_GAIN)) for one in gains):
            yield from (self._fixed_credit(gain, exponent) for exponent in exponents)

    def _fixed_credit(self, gain: float, exponent: float) -> Candidate:
        def aimed_at(population: float) -> PolicyKeys:
            target = _rounded(max(1, population * (1 + self._death_rate / gain)))
            keys = {"name": "credit", "target": target, "gain": gain, "learning_rate": 0}
            return keys | ({"share_exponent": exponent} if exponent != 1 else {})

        return self._candidate(aimed_at, 20 / gain + 100 * self._visit_gap)

    def _monitored(self, boldness: float) -> Candidate:
        low, high = self._corridor
        probability = _rounded(
            min(1, 2 * self._death_rate + boldness * (high - low + 1) / (4 * self.middle))
        )

        def aimed_at(population: float) -> PolicyKeys:
            switch_low = min(max(math.ceil(population), low), high)
            return _hysteresis(probability, (switch_low, max(switch_low, (switch_low + high) // 2)))

        return self._candidate(aimed_at, 100 + 20 / probability)


def sturdy_policy(corridor: Levels) -> PolicyKeys:
    """Return a policy that keeps near the corridor under almost any loss, to measure the loss."""
    return _hysteresis(0.5, corridor)


def _hysteresis(probability: float, levels: Levels) -> PolicyKeys:
    rule = {
        "fork_age": 1,
        "fork_probability": probability,
        "terminate_age": 1,
        "terminate_probability": probability,
    }
    return {"name": "hysteresis", **rule, "switch_low": levels[0], "switch_high": levels[1]}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
