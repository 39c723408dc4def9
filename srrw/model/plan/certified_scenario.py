"""A scenario with its certificate, and the defaults that follow from that."""

import copy
import math
import statistics
import sys
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from controller_policies import Credit, Custom, Regime
from node_daemon.config import BrokerAccess, Free, Lockstep, NodeConfig
from node_daemon.core.moves.handovers import ASK_WAITS, ASKS, FIRST_WAIT_S, OVERDUE_WAITS
from node_daemon.core.regime import lifetime_steps
from node_daemon.digest import rules_digest
from srrw.errors import InputError
from srrw.model.faults import kinds
from srrw.model.fields import MAX_POPULATION
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.fallback import fallback_policy
from srrw.model.plan.regeneration import waiting_slots, waiting_slots_on_a_trace
from srrw.model.plan.run_spec import Predictions, RunSpec
from srrw.model.scenario.code.user_code import nodes_that_idle
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels, SwitchingPolicyKeys
from srrw.model.scenario.schema import Scenario
from srrw.model.theory.margins import in_force
from srrw.model.theory.theory import Theory
from srrw.model.theory.traps import WalkWithTraps

FIRST_PAYLOAD = "first-payload.bin"
DEFAULT_MAX_POPULATION = 10_000
NEVER_STEPS = 1_000_000
"""A mean time to return beyond this counts as no return."""


class CertifiedScenario:
    """A scenario with its certificate, as `srrw.studies.certification.certify` makes it."""

    def __init__(
        self, model: Model, walk: WalkWithTraps, theory: Theory | None, certificate: Certificate
    ) -> None:
        self.model = model
        self.scenario = model.scenario
        self.walk = walk
        self.theory = theory
        self.certificate = certificate

    @cached_property
    def spec(self) -> RunSpec:
        spec = self._spec_with_forecasts()
        if self.scenario.adversary:  # They are for another placement than a run draws.
            return replace(spec, simulated_mean=None, forecast_mean=None, predictions=None)
        return spec

    def _spec_with_forecasts(self) -> RunSpec:
        certificate = self.certificate
        spec = replace(
            bare_spec(self.model, certificate.corridor),
            certified=certificate.certified,
            certified_by=tuple(certificate.certified_by),
            corridor_source=certificate.corridor_source,
            guarantee=certificate.guarantee,
            simulated_mean=certificate.simulated.mean if certificate.simulated else None,
        )
        if (theory := self.theory) is None:
            if spec.recover_within_steps is None and (guarantee := certificate.guarantee):
                follows = spec.pace == "measured"
                limit = 2 * guarantee.warmup + self._typical_wait
                return replace(spec, recover_within_steps=limit, recovery_follows_pace=follows)
            return spec
        return replace(
            spec,
            viable_alone=theory.is_viable_alone,
            recover_within_steps=self._recovery_limit(theory),
            recovery_follows_pace=self.scenario.expect.recover_within_steps is None
            and spec.pace == "measured",
            forecast_mean=certificate.forecast.mean if certificate.forecast else None,
            predictions=_predictions(theory, certificate, spec.max_population),
        )

    def with_seed(self, seed: int) -> "CertifiedScenario":
        """Return a copy for another run of the same process, which the certificate covers too."""
        other = self.with_keys(seed=seed)
        other.spec = replace(self.spec, seed=seed)
        return other

    def with_faults(self, faults: tuple[kinds.Fault | kinds.Schedule, ...]) -> "CertifiedScenario":
        """Return a copy with these faults in place of its own.

        It keeps its cap on the population, and what theory predicts.
        """
        other = copy.copy(self)
        other.model = self.model.changed(faults=faults)
        other.scenario, other.waiting_slots = other.model.scenario, self.waiting_slots
        other.spec = self.spec
        if self.theory:
            limit = other._recovery_limit(self.theory)
            other.spec = replace(other.spec, recover_within_steps=limit)
        return other

    def with_keys(self, **keys: Any) -> "CertifiedScenario":
        """Change keys of the scenario, and keep the certificate and the terms of a run."""
        other = copy.copy(self)
        other.model, other.spec = self.model.changed(**keys), self.spec
        other.scenario = other.model.scenario
        return other

    def for_runs(self) -> "CertifiedScenario":
        """Return a copy without the theory, which can be sent to another process to be run."""
        other = copy.copy(self)
        del other.walk, other.theory
        other.spec, other.fallback = self.spec, self.fallback
        other.waiting_slots = self.waiting_slots
        return other

    def resolved_scenario(self) -> Scenario:
        """Return the scenario with its graph inline and its corridor as numbers."""
        scenario, corridor = self.model.self_contained(), self.certificate.corridor
        if scenario.tokens.payload_file:
            tokens = replace(scenario.tokens, payload_file=FIRST_PAYLOAD)
            scenario = replace(scenario, tokens=tokens)
        return (
            replace(scenario, corridor=scenario.corridor.fixed_at(corridor))
            if corridor
            else scenario
        )

    @property
    def payload_files(self) -> dict[str, bytes]:
        """Return the files that a node's config and the resolved scenario need beside them."""
        has_one = self.scenario.tokens.payload_file is not None
        return {FIRST_PAYLOAD: self.model.first_payload} if has_one else {}

    def node_config(
        self, node: str, broker: BrokerAccess, *, allow_faults: bool, first_life: bool | None = None
    ) -> NodeConfig:
        """Return the config with which a node's daemon starts.

        Emulations give `first_life`. In its first life a free-running node waits for `Begin`, and
        in a later one it starts with no tokens. A deployed node has real links.
        """
        timing: Lockstep | Free = Lockstep()
        if slot_ms := self.scenario.slot_ms:
            starts = node == self.model.start and first_life is not False
            initial = self.scenario.tokens.initial if starts else 0
            timing = Free(
                slot_ms,
                self.waiting_slots.get(node),
                initial,
                wait_for_begin=bool(first_life),
                pace="clock" if self.spec.pace == "clock" else UNSET,
                fallback=self.fallback or UNSET,
            )
        return NodeConfig(
            rules=self.model.rules(
                node, with_links=first_life is not None or self.model.imposes_links
            ),
            timing=timing,
            broker=broker,
            allow_faults=allow_faults,
            payload=self.model.handling,
            first_payload_file=FIRST_PAYLOAD if self.scenario.tokens.payload_file else UNSET,
        )

    @property
    def expected_pace(self) -> float:
        """Return a generous guess at the slots between a token's visits, with no fault in force."""
        timing = self.scenario.timing
        move_ms = (timing.latency_ms or 0) + (timing.jitter_ms or 0) + self.model.link_ms[0]
        if timing.broker_messages_per_s and self.spec.corridor:
            move_ms += 1000 * 2 * self.spec.corridor[1] / timing.broker_messages_per_s
        return 1 + move_ms / (self.scenario.slot_ms or math.inf)

    @cached_property
    def fallback(self) -> Credit | None:
        """Return the policy for a free-running node that has lost the monitor, if it needs one."""
        corridor = self.certificate.corridor or self.spec.switch
        if not (corridor and self.model.needs_regime):
            return None
        return fallback_policy(corridor, self.walk.death_rate)

    @cached_property
    def waiting_slots(self) -> dict[str, int]:
        """Return how long each free-running node waits before it regenerates a token."""
        if not (self.scenario.slot_ms and self.scenario.tokens.regenerate):
            return {}
        low = self.certificate.corridor[0] if self.certificate.corridor else 1
        if self.model.graph.trace:
            return waiting_slots_on_a_trace(self.walk, low)
        if self.theory is None or (law := self.theory.law) is None:
            return waiting_slots(self.walk, low, low * self.walk.death_rate or 1e-3)
        births, _ = self.theory.chain.rates(len(law.shares) - 1)
        # Hysteresis often stays just below its corridor, so allow for the forecast's low end too.
        return waiting_slots(
            self.walk, min(low, law.central(0.9)[0]), float(births @ law.shares[1:])
        )

    def _recovery_limit(self, theory: Theory) -> int | None:
        """Return the steps that a recovery may take, or None for no limit.

        Unless the scenario sets it, it rests on five times the forecast's mean time to return, from
        the worst start that the faults allow.
        """
        corridor = theory.corridor
        if self.scenario.expect.recover_within_steps is not None or corridor is None:
            return self.scenario.expect.recover_within_steps
        starts = {1, self.scenario.shock_peak(corridor)}
        if any(not isinstance(one, kinds.Shock | kinds.Shocks) for one in self.scenario.faults):
            starts.add(2 * corridor[1])  # Nodes that were cut off are old, and fork eagerly.
        mean = max(1, *(theory.chain.mean_steps_back(corridor, start) for start in starts))
        guarantee = self.certificate.guarantee
        if guarantee and self.certificate.corridor_source == "measured":
            return 2 * guarantee.warmup  # The forecast has failed here, and its times with it.
        if mean > NEVER_STEPS:
            return None
        return math.ceil(5 * mean + statistics.median(self.waiting_slots.values() or [0]))

    @property
    def _typical_wait(self) -> int:
        return math.ceil(statistics.median(self.waiting_slots.values() or [0]))


def bare_spec(model: Model, corridor: Levels | None = None) -> RunSpec:
    """Return a spec with only the limits that need no theory.

    The corridor defaults to the scenario's low and high.
    """
    scenario, table = model.scenario, model.scenario.policy
    corridor = corridor or scenario.corridor.levels
    switch = None
    if model.needs_regime:
        switch = table.levels(corridor) if isinstance(table, SwitchingPolicyKeys) else corridor
    return RunSpec(
        scenario=model.name,
        seed=scenario.seed,
        steps=scenario.steps,
        warmup=scenario.warmup,
        corridor=corridor,
        regenerate=scenario.tokens.regenerate,
        max_population=_max_population(model, corridor),
        creates=not scenario.tokens.regenerate and _creates_tokens(model),
        expected_share=scenario.expect.in_corridor,
        expected_share_inside=scenario.expect.least_share_inside,
        settling_window=model.settling_window if corridor else None,
        recover_within_steps=scenario.expect.recover_within_steps,
        allowed_handler_failures=scenario.expect.handler_failures or 0.0,
        graph_notes=model.graph.notes,
        switch=switch,
        slot_ms=scenario.slot_ms,
        patience_slots=_patience_slots(model),
        pace=(scenario.timing.pace or "measured") if scenario.slot_ms else None,
        network_keys=tuple(scenario.timing.network_keys),
        link_keys=tuple(scenario.links.timing_keys) if scenario.links else (),
        has_lossy_links=model.graph.loses_tokens,
        worse_links=_worse_links(model),
        regime_lifetimes=_regime_lifetimes(model) if switch and scenario.slot_ms else {},
        policy=model.policy_keys,
        nodes=len(model.graph.names),
        nodes_asleep=_nodes_asleep(model) if model.rests else None,
        adversary_kind=scenario.adversary.kind if scenario.adversary else None,
    )


def digest_of(model: Model, node: str, *, is_emulated: bool = False) -> str:
    """Return the digest that a free-running node announces if it has this scenario's rules."""
    scenario = model.scenario
    timing = Free(
        scenario.slot_ms or 0.0,
        regenerate_after_slots=math.inf if scenario.tokens.regenerate else None,
        pace=scenario.timing.pace or UNSET,
    )
    rules = model.rules(node, with_links=is_emulated or model.imposes_links)
    return rules_digest(rules, timing, model.handling)


def _creates_tokens(model: Model) -> bool:
    """Say whether the policy is known to create tokens at idle nodes.

    A user's policy is looked at only if it has been imported, which a monitor must not do.
    """
    policies = (model.common_policy, *model.own_policies.values())
    if isinstance(model.common_policy, Custom):
        module = model.common_policy.reference.partition(":")[0]
        return module in sys.modules and bool(nodes_that_idle(model))
    return any(one.creates for one in policies)


def _nodes_asleep(model: Model) -> tuple[str, ...]:
    graph, steps = model.graph, model.scenario.steps
    awake = set(graph.awake.owners_between(steps - math.ceil(steps / 10), steps).tolist())
    return tuple(name for node, name in enumerate(graph.names) if node not in awake)


def _regime_lifetimes(model: Model) -> dict[Regime, float]:
    policies = {id(one): one for one in (model.common_policy, *model.own_policies.values())}
    return {
        regime: min(lifetime_steps(one, regime) for one in policies.values()) for regime in Regime
    }


def _max_population(model: Model, corridor: Levels | None) -> int:
    tokens = model.scenario.tokens
    needed = max(
        tokens.initial, corridor[1] if corridor else 0, model.scenario.shock_peak(corridor)
    )
    if tokens.max_population is not None and tokens.max_population < needed:
        raise InputError(
            f"{model.name}: tokens.max_population: {tokens.max_population} is below the {needed} "
            "tokens that the corridor, the start or a shock calls for. Raise it."
        )
    return tokens.max_population or min(max(DEFAULT_MAX_POPULATION, 2 * needed), MAX_POPULATION)


def _worse_links(model: Model) -> dict[str, tuple[str, ...]]:
    """Return, by sender, the receivers over links that lose more than the best, or in spells."""
    graph = model.graph
    if not (graph.loses_tokens and model.scenario.slot_ms) or model.imposes_links:
        return {}
    loss = graph.links["loss"]
    best = 0.0 if "burst_steps" in graph.links else loss.values.min()
    worse = graph.by_direction((loss.most > best).astype(float))
    receivers = np.split(np.array(graph.names, object)[worse.indices], worse.indptr[1:-1])
    return {name: tuple(own) for name, own in zip(graph.names, receivers, strict=True) if own.size}


def _patience_slots(model: Model) -> float:
    scenario = model.scenario
    if not (slot_ms := scenario.slot_ms):
        return 0.0
    slowest = 1 + model.longest_call_ms / slot_ms
    slowest += ((scenario.timing.latency_ms or 0) + (scenario.timing.jitter_ms or 0)) / slot_ms
    if model.confirms:  # A token may wait for its receipt, and then stay.
        slowest += (OVERDUE_WAITS + ASKS * ASK_WAITS) * max(1, 1000 * FIRST_WAIT_S / slot_ms)
    return max(9, 500 / slot_ms) + slowest + model.link_ms[1] / slot_ms


def _predictions(theory: Theory, certificate: Certificate, max_population: int) -> Predictions:
    # Every population up to well beyond the corridor; further out, steps of 2% to interpolate in.
    dense = min(max(2 * len(certificate.levels), 100), 1000, max_population)
    sparse = np.geomspace(dense, max_population, 2 + int(50 * math.log(max_population / dense)))
    edges = {level + side for level in theory.switch or () for side in (-1, 0, 1)}
    levels = sorted({*range(1, dense), *sparse.round().astype(int).tolist(), *edges} - {0})
    fork, shares = theory.ages.span("fork"), theory.law.shares if theory.law else np.zeros(0)
    shocks = certificate.recovery.shocks if certificate.recovery else []
    return Predictions(
        levels=levels,
        drift=[z * in_force(theory.exact.viability, theory.switch, z) for z in levels],
        fork_bound=(fork.cap * theory.ages.eligibility(fork.first_age).over(levels)).tolist(),
        absorption_pressure=theory.walk.pressure,
        shares={z: float(shares[z]) for z in np.flatnonzero(shares > 1e-7).tolist()},
        recovery_bounds={one.to: (one.at_least_steps, one.always_at_least_steps) for one in shocks},
    )
