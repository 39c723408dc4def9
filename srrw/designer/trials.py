"""Trying a policy out in the simulator, against a wanted corridor."""

import dataclasses
import math
import statistics
from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from node_daemon.core.randomness import derive
from srrw.analysis.tally import RunTotals
from srrw.analysis.verdict import MIN_COUNTED_STEPS
from srrw.faults.adversary import Placement
from srrw.faults.kinds import Shock
from srrw.plan.certified_scenario import bare_spec
from srrw.runlog.summary import Summary
from srrw.scenario.convert import convert
from srrw.scenario.model import Model, build_model
from srrw.scenario.policies import AnyPolicyKeys, Levels
from srrw.scenario.schema import Expect, Timing
from srrw.simulator.simulation import pooled

PolicyKeys = dict[str, Any]

SEARCH_TOKEN_STEPS, CONFIRM_TOKEN_STEPS = 2e7, 2e8
MAX_TOKEN_STEPS = 1e9
_SEARCH_RUNS, _CONFIRM_RUNS = 4, 20


class Trial(Struct, frozen=True):
    policy: PolicyKeys
    is_local: bool
    in_corridor: float
    standard_error: float
    mean_population: float
    """This is also the cost, since each token makes one visit a step."""
    forks_per_step: float
    central: Levels
    """The interval that held the wanted share of steps."""
    recovery_steps: float | None = None
    """The mean time back from one token or from twice the corridor's top, whichever is longer."""
    worst_traps: list[str] | None = None
    """Against an adversary, the figures are for these, the worst of the placements tried."""


class TrialRunner:
    def __init__(self, model: Model, corridor: Levels, share: float) -> None:
        self.corridor = corridor
        self.share = share
        self.placements = [Placement()]
        """Of an adversary's traps. A policy is as good as it is under the worst of them."""
        self._model = model

    def with_policy(self, policy: PolicyKeys, **changes: Any) -> Model:
        table: AnyPolicyKeys = convert(policy, AnyPolicyKeys)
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
        """Searching and confirming use different seeds, and neither is the scenario's own."""
        each = {one: self._measure(policy, one, settle_steps, confirm) for one in self.placements}
        worst = min(each, key=lambda one: each[one].in_corridor - 2 * each[one].standard_error)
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
            (_CONFIRM_RUNS, CONFIRM_TOKEN_STEPS) if confirm else (_SEARCH_RUNS, SEARCH_TOKEN_STEPS)
        )
        settle_steps = min(settle_steps, int(MAX_TOKEN_STEPS / (3 * runs * self.corridor[1])) + 1)
        steps = settle_steps + max(2 * settle_steps, int(budget / (runs * (self.corridor[1] + 5))))
        shares: list[float] = []

        def note(run: RunTotals) -> None:
            shares.append(
                run.counts.inside / run.counts.counted if run.exploded_at is None else 0.0
            )

        keys = {"steps": steps, "warmup": settle_steps} | self._with_traps_at(placement)
        summary = self._run(policy, 1 + confirm, runs, note, **keys)
        return Trial(
            policy=policy,
            is_local=not self.with_policy(policy).needs_regime,
            in_corridor=statistics.fmean(shares),
            standard_error=statistics.stdev(shares) / math.sqrt(runs),
            mean_population=summary.mean_population or 10.0 * self.corridor[1],
            forks_per_step=summary.forks / (runs * steps),
            central=_central(summary.population_share, self.share) or self.corridor,
        )

    def recovery_steps(self, policy: PolicyKeys, settle_steps: int) -> float | None:
        runs = max(
            _CONFIRM_RUNS, min(400, int(SEARCH_TOKEN_STEPS / (settle_steps * self.corridor[1])))
        )
        shocks = (Shock(at=settle_steps, to=1), Shock(at=3 * settle_steps, to=2 * self.corridor[1]))
        longest = 0.0
        for placement in self.placements:
            keys = {"steps": 5 * settle_steps, "faults": shocks} | self._with_traps_at(placement)
            recoveries = self._run(policy, 3, runs, None, **keys).recoveries
            if len(recoveries) < 2 or any(one.recovered_runs < runs for one in recoveries):
                return None
            longest = max(longest, *(one.mean_steps or 0.0 for one in recoveries))
        return longest

    def steps_for_a_verdict(self, policy: PolicyKeys) -> int:
        """The shortest run from the scenario's own start that 19 times in 20 ends in `held`."""
        wanted, held = self._model.scenario.expect.in_corridor, []

        def note(run: RunTotals) -> None:
            counts = run.counts
            held.append(
                counts.counted >= MIN_COUNTED_STEPS and counts.inside >= wanted * counts.counted
            )

        for steps in (factor * 10**power for power in (3, 4, 5) for factor in (1, 2, 5)):
            held.clear()
            self._run(policy, 4, 40, note, steps=steps, warmup=None)
            if sum(held) >= 38 or steps * self.corridor[1] > SEARCH_TOKEN_STEPS:
                break
        return steps

    def _with_traps_at(self, placement: Placement) -> dict[str, Any]:
        return {"traps": self._model.with_traps_at(placement).scenario.traps, "adversary": None}

    def _run(
        self,
        policy: PolicyKeys,
        stream: int,
        runs: int,
        on_run: Callable[[RunTotals], None] | None,
        **changes: Any,
    ) -> Summary:
        scenario = self._model.scenario
        cap = min(10 * max(self.corridor[1], scenario.tokens.initial) + 1000, 1_000_000)
        plain = {
            "faults": (),
            "timing": Timing(),
            "expect": Expect(),
            "payload": None,
            "warmup": None,
        }
        plain |= {
            "seed": derive(scenario.seed, stream) >> 1,
            "tokens": replace(scenario.tokens, max_population=cap, payload_file=None),
        }
        model = self.with_policy(policy, **plain | changes)
        return pooled(model, bare_spec(model), runs, on_run=on_run)[0]


def _central(shares: dict[int, float], coverage: float) -> Levels | None:
    """It leaves out 80% of what `coverage` allows, so that it holds on other seeds too."""

    def edge(levels: list[int]) -> int:
        beyond = 0.0
        for level in levels:
            if (beyond := beyond + shares[level]) > 0.4 * (1 - coverage):
                break
        return level

    return (
        (max(1, edge(sorted(shares))), max(1, edge(sorted(shares, reverse=True))))
        if shares
        else None
    )
