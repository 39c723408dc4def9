"""Trying a policy out in the simulator, against a wanted corridor."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from msgspec.structs import replace

from node_daemon.core.randomness import derive
from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.engines.simulator.repeats import stepped_faults
from srrw.engines.simulator.sampler import run_cost
from srrw.engines.simulator.simulation import pooled
from srrw.model.faults.adversary import Placement
from srrw.model.faults.kinds import Lasting, Shock
from srrw.model.fields import MAX_POPULATION
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.building import build_model
from srrw.model.scenario.convert import convert
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import AnyPolicyKeys, Levels
from srrw.model.scenario.schema import Expect, Timing
from srrw.results.analysis.tally import RunTotals
from srrw.results.analysis.verdict import MIN_COUNTED_STEPS
from srrw.results.runlog.summarising.summary import Summary
from srrw.studies.design.acceptance import PolicyKeys, Trial, central_interval, share_of

SEARCH_TOKEN_STEPS, CONFIRM_TOKEN_STEPS = 2e7, 2e8
MAX_TOKEN_STEPS = 1e9
SEARCH_RUNS, CONFIRM_RUNS, MAX_RUNS = 4, 20, 400
_LENGTHS = [factor * 10**power for power in (3, 4, 5) for factor in (1, 2, 5)]


class Stream(IntEnum):
    """A stream is the seeds for one use. Each use has its own, and none has the scenario's."""

    SEARCH = 1
    CONFIRM = 2
    RECOVERY = 3
    LENGTH = 4
    CHECK = 5


class Length(NamedTuple):
    steps: int
    warmup: int | None


class TrialRunner:
    """This tries policies in the stepped model, under the scenario's faults or in steady state."""

    def __init__(
        self, model: Model, corridor: Levels, share: float, on_runs: OnPart = no_progress
    ) -> None:
        self.corridor = corridor
        self.share = share
        self.placements = [Placement()]
        """Of an adversary's traps. A policy is as good as it is under the worst of them."""
        self._model, self._on_runs = model, on_runs
        self._faults = stepped_faults(model.scenario.faults)
        self._guard: PolicyKeys = {"guard": True} if model.is_guarded else {}
        self.has_faults = bool(self._faults)

    def with_policy(self, policy: PolicyKeys, **changes: Any) -> Model:
        table: AnyPolicyKeys = convert({**policy, **self._guard}, AnyPolicyKeys)
        asked = self._model.scenario.corridor
        scenario = replace(
            self._model.scenario,
            policy=table,
            corridor=replace(asked.fixed_at(self.corridor), method="exact"),
        )
        built = build_model(
            replace(scenario, **changes), self._model.name, self._model.folder, self._model.graph
        )
        return dataclasses.replace(built, graph=self._model.graph)

    def measure(self, policy: PolicyKeys, settle_steps: int, *, confirm: bool = False) -> Trial:
        each = {one: self._measure(policy, one, settle_steps, confirm) for one in self.placements}
        worst = min(each, key=lambda one: each[one].safe_share)
        lows, highs = zip(*(trial.central for trial in each.values()), strict=True)
        return replace(
            each[worst],
            central=(min(lows), max(highs)),
            recovery_steps=self.recovery_steps(policy, settle_steps) if confirm else None,
            worst_traps=list(worst.nodes) if self._model.scenario.adversary else None,
        )

    def _measure(
        self, policy: PolicyKeys, placement: Placement, settle_steps: int, confirm: bool
    ) -> Trial:
        runs, budget = (
            (CONFIRM_RUNS, CONFIRM_TOKEN_STEPS) if confirm else (SEARCH_RUNS, SEARCH_TOKEN_STEPS)
        )
        if self._faults:
            steps = self._model.scenario.steps
            length = Length(steps, self._warmups(steps)[-1])
            cost = run_cost(self._model.changed(timing=Timing()), self._spec)
            runs = min(max(int(budget / 4 / cost), runs), 10 * runs)
        else:
            warmup = min(settle_steps, int(MAX_TOKEN_STEPS / (3 * runs * self.corridor[1])) + 1)
            counted = max(2 * warmup, int(budget / (runs * (self.corridor[1] + 5))))
            length = Length(warmup + counted, warmup)
        keys = length._asdict() | self._with_traps_at(placement)
        stream, totals = Stream.CONFIRM if confirm else Stream.SEARCH, list[RunTotals]()
        summary = self._run(policy, stream, runs, totals.append, **keys)
        shares, steps = list(map(share_of, totals)), length.steps
        return Trial(
            policy={**policy, **self._guard},
            is_local=not self.with_policy(policy).needs_regime,
            in_corridor=statistics.fmean(shares),
            standard_error=statistics.stdev(shares) / math.sqrt(runs),
            mean_population=summary.mean_population or 10.0 * self.corridor[1],
            forks_per_step=summary.forks / (runs * steps),
            central=central_interval(summary.population_share, self.share) or self.corridor,
        )

    def recovery_steps(self, policy: PolicyKeys, settle_steps: int) -> float | None:
        runs = max(
            CONFIRM_RUNS, min(MAX_RUNS, int(SEARCH_TOKEN_STEPS / (settle_steps * self.corridor[1])))
        )
        shocks = (Shock(at=settle_steps, to=1), Shock(at=3 * settle_steps, to=2 * self.corridor[1]))
        # A policy that makes up for a lasting loss would overshoot for good without it.
        endless = (one for one in self._faults if isinstance(one, Lasting) and one.steps is None)
        faults = *shocks, *(replace(one, at=0) for one in endless if not one.every_steps)
        longest = 0.0
        for placement in self.placements:
            keys = {"steps": 5 * settle_steps, "faults": faults} | self._with_traps_at(placement)
            summary = self._run(policy, Stream.RECOVERY, runs, None, **keys)
            recoveries = [one for one in summary.recoveries if one.end is not None]
            if len(recoveries) < 2 or any(one.recovered_runs < runs for one in recoveries):
                return None
            longest = max(longest, *(one.mean_steps or 0.0 for one in recoveries))
        return longest

    def loss_rate(self, policy: PolicyKeys) -> float:
        """Measure the share of visits that end in a death or a loss by faults and links."""
        if not (self._faults or self._model.graph.loses_tokens):
            return 0.0
        keys = self._with_traps_at(self.placements[-1])
        summary = self._run(policy, Stream.SEARCH, SEARCH_RUNS, None, **keys)
        return (summary.deaths + summary.lost) / max(1, summary.token_steps)

    def length_for(self, policy: PolicyKeys, share: float, *, keeps_steps: bool) -> Length:
        """Find the shortest run from the scenario's own start that keeps about this share.

        It must also end in `held` 19 times in 20. If none does, this is the longest tried.
        """
        scenario = self._model.scenario
        mark = max(scenario.expect.in_corridor, scenario.expect.least_share_inside)
        longer = [steps for steps in _LENGTHS if steps > (scenario.warmup or 0)]
        for steps in [scenario.steps] if keeps_steps or not longer else longer:
            for warmup in self._warmups(steps) if share else [scenario.warmup]:
                runs, tried = list[RunTotals](), min(steps, max(_LENGTHS[-1], 2 * (warmup or 0)))
                self._run(policy, Stream.LENGTH, 40, runs.append, steps=tried, warmup=warmup)
                held = sum(
                    run.counts.counted >= MIN_COUNTED_STEPS and share_of(run) >= mark
                    for run in runs
                )
                if held >= 38 and statistics.fmean(map(share_of, runs)) >= share:
                    return Length(steps, warmup)
            if steps * self.corridor[1] > SEARCH_TOKEN_STEPS:
                break
        return Length(steps, warmup)

    def _warmups(self, steps: int) -> list[int | None]:
        """List the warm-ups to try: the scenario's, or if none, also half the steps before a fault.

        The other half must count, or a policy that only suits the faults would pass.
        """
        scenario = self._model.scenario
        calm = min([steps, *(fault.at for fault in scenario.faults)])
        is_open = scenario.warmup is None and calm >= MIN_COUNTED_STEPS * (1 + (calm == steps))
        return [scenario.warmup, *[calm // 2] * is_open]

    @cached_property
    def _spec(self) -> RunSpec:
        return replace(bare_spec(self._model, self.corridor), slot_ms=None)

    def _with_traps_at(self, placement: Placement) -> dict[str, Any]:
        return {"traps": self._model.with_traps_at(placement).scenario.traps, "adversary": None}

    def _run(
        self,
        policy: PolicyKeys,
        stream: Stream,
        runs: int,
        on_run: Callable[[RunTotals], None] | None,
        **changes: Any,
    ) -> Summary:
        scenario = self._model.scenario
        needed = max(self.corridor[1], scenario.tokens.initial, scenario.shock_peak(self.corridor))
        cap = min(10 * needed + 1000, MAX_POPULATION)
        if stream is not Stream.RECOVERY:  # Its shock may be above the scenario's cap.
            cap = min(cap, scenario.tokens.max_population or cap)
        plain = {
            "faults": self._faults,
            "timing": Timing(),
            "expect": Expect(),
            "payload": None,
            "warmup": None,
            "seed": derive(scenario.seed, stream) >> 1,
            "tokens": replace(scenario.tokens, max_population=cap, payload_file=None),
        }
        model = self.with_policy(policy, **plain | changes)
        done = itertools.count(1)

        def take(run: RunTotals) -> None:
            self._on_runs(next(done), runs)
            if on_run:
                on_run(run)

        self._on_runs(0, runs)
        return pooled(model, bare_spec(model), runs, on_run=take)[0]
