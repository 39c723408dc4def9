"""Certifying a scenario, and filling in the defaults that follow from the certificate."""

import math
import statistics
from functools import cached_property

from msgspec.structs import replace

from node_daemon.config import BrokerAccess, Free, Lockstep, NodeConfig
from srrw.errors import InputError
from srrw.plan.terms import Terms
from srrw.scenario import faults
from srrw.scenario.faults import Incident
from srrw.scenario.fields import MAX_POPULATION
from srrw.scenario.model import Model
from srrw.scenario.schedule import incidents
from srrw.scenario.schema import Corridor, Scenario
from srrw.theory.certificate import Theory
from srrw.theory.regeneration import waiting_slots

DEFAULT_MAX_POPULATION = 10_000
NEVER_STEPS = 1_000_000
"""A mean time to return beyond this counts as no return."""


class Plan:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.scenario = scenario = model.scenario
        self.theory = Theory(model)
        self.certificate = certificate = self.theory.certificate
        self.terms = Terms(
            scenario=model.name,
            seed=scenario.seed,
            steps=scenario.steps,
            warmup=scenario.warmup,
            corridor=certificate.corridor,
            certified=certificate.certified,
            viable_alone=self.theory.viable_alone,
            regenerate=scenario.tokens.regenerate,
            max_population=self._max_population(),
            expected_share=scenario.expect.in_corridor,
            recover_within_steps=self._recovery_limit(),
            forecast_mean=certificate.forecast.mean if certificate.forecast else None,
            switch=self.theory.switch,
            slot_ms=scenario.slot_ms,
            patience_slots=self._patience_slots(),
        )

    def incidents(self, run: int = 0) -> list[Incident]:
        return incidents(self.scenario, self.model.graph, run)

    def resolved_scenario(self) -> Scenario:
        """With its graph inline and its corridor as numbers."""
        scenario = self.model.self_contained()
        if corridor := self.terms.corridor:
            return replace(scenario, corridor=Corridor(*corridor, method=scenario.corridor.method))
        return scenario

    def node_config(
        self, node: str, broker: BrokerAccess, *, allow_faults: bool, first_life: bool | None = None
    ) -> NodeConfig:
        """Emulations give `first_life`. In it a node waits for `Begin`; later it starts empty."""
        timing: Lockstep | Free = Lockstep()
        if slot_ms := self.scenario.slot_ms:
            starts = node == self.model.start and first_life is not False
            initial = self.scenario.tokens.initial if starts else 0
            timing = Free(
                slot_ms, self.waiting_slots.get(node), initial, wait_for_begin=bool(first_life)
            )
        return NodeConfig(
            rules=self.model.rules(node), timing=timing, broker=broker, allow_faults=allow_faults
        )

    @cached_property
    def waiting_slots(self) -> dict[str, int]:
        """How long each free-running node waits before it regenerates."""
        needed = self.scenario.slot_ms and self.scenario.tokens.regenerate
        return waiting_slots(self.theory) if needed else {}

    def _shock_targets(self) -> list[int]:
        single = [fault.to for fault in self.scenario.faults if isinstance(fault, faults.Shock)]
        repeated = (fault for fault in self.scenario.faults if isinstance(fault, faults.Shocks))
        return single + [target for fault in repeated for target in fault.targets]

    def _max_population(self) -> int:
        corridor = self.certificate.corridor
        needed = max(
            self.scenario.tokens.initial, corridor[1] if corridor else 0, *self._shock_targets()
        )
        cap = self.scenario.tokens.max_population
        if cap is not None and cap < needed:
            raise InputError(
                f"{self.model.name}: tokens.max_population: {cap} is below the {needed} tokens "
                "that the corridor, the start or a shock calls for. Raise it."
            )
        return cap or min(max(DEFAULT_MAX_POPULATION, 2 * needed), MAX_POPULATION)

    def _recovery_limit(self) -> int | None:
        """Five times the forecast's mean time to return, from the worst start that faults allow."""
        corridor = self.certificate.corridor
        if self.scenario.expect.recover_within_steps is not None or corridor is None:
            return self.scenario.expect.recover_within_steps
        starts = {1, max(self._shock_targets(), default=1)}
        if any(not isinstance(one, faults.Shock | faults.Shocks) for one in self.scenario.faults):
            starts.add(2 * corridor[1])  # Nodes that were cut off are old, and fork eagerly.
        mean = max(1, *(self.theory.chain.mean_steps_back(corridor, start) for start in starts))
        if mean > NEVER_STEPS:
            return None
        return math.ceil(5 * mean + statistics.median(self.waiting_slots.values() or [0]))

    def _patience_slots(self) -> float:
        if not (slot_ms := self.scenario.slot_ms):
            return 0.0
        slowest = 1.0
        for fault in self.scenario.faults:
            if isinstance(fault, faults.Delay):
                slowest += (fault.delay_ms + fault.jitter_ms) / slot_ms
            elif isinstance(fault, faults.Clock):
                slowest += max(0, 1 / fault.rate - 1)
        return max(9, 500 / slot_ms) + slowest
