"""Random faults of five hosts with a broker each, in virtual time, under the counting model."""

import random
from itertools import combinations

from srrw.model.faults.hindrances import Hindrances, span_of
from srrw.model.faults.kinds import BrokerPause, HostCrash, HostPartition, HostPause, hosts_named
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.ledger.free import FreeLedger
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model
from tests.support.schedules import disagreements

HOSTS, SLOT_MS, FIRST, LAST, QUIET_FROM = 5, 250, 20, 70, 130
LONGEST_PAUSE_STEPS, BLUR_STEPS = 10, 6
TABLES = {
    "graph": {"generator": "random_regular", "d": 4, "n": 10},
    "traps": {},
    "tokens": {"initial": 10, "handover": "confirmed"},
    "policy": {"name": "credit"},
    "corridor": {"low": 5, "high": 15},
    "payload": {"handler": "tests.support.handlers:training", "durable": True, "timeout_ms": 100},
    "network": {"hosts": HOSTS, "brokers": "per-host"},
}
_BASE = by_theory_alone(model(**TABLES, timing={"mode": "free"}))


def random_fault(dice):
    kind = dice.choice([*["host_crash", "host_partition"] * 2, "host_pause", "broker_pause"])
    hosts = dice.sample(range(1, HOSTS + 1), dice.choice([1, 1, 2]))
    at = dice.randrange(FIRST, LAST)
    return {"kind": kind, "at": at, "hosts": hosts, "steps": dice.randint(1, 40)}


def random_scenario(seed):
    dice = random.Random(seed)
    faults = [random_fault(dice) for _ in range(dice.randint(1, 4))]
    for fault in list(faults):  # The monitor is on the first host.
        if fault["kind"] == "host_crash" and 1 in fault["hosts"]:
            down_ms = fault["steps"] * SLOT_MS
            faults.append({"kind": "monitor_crash", "at": fault["at"], "down_ms": down_ms})
    latency_ms = dice.choice([0, 5, 50])
    timing = {"mode": "free", "slot_ms": SLOT_MS, "latency_ms": latency_ms}
    timing["jitter_ms"] = latency_ms * dice.random()
    scenario = model(**TABLES, seed=seed, timing=timing, faults=faults)
    certified = CertifiedScenario(scenario, _BASE.walk, None, _BASE.certificate)
    certified.waiting_slots = _BASE.waiting_slots
    return certified


class Witness:
    """It sees each report as it is made, which no fault can hide."""

    def __init__(self, certified):
        self.hosts, self.incidents = certified.model.hosts, certified.model.incidents()
        self.ledger = FreeLedger(certified.spec.patience_slots, joins_late=False)
        self.ledger.hindrances = Hindrances(SLOT_MS, certified.spec.patience_slots)
        for incident in self.incidents:
            self.ledger.hindrances.add(incident)
        self.network, self.pauses, self.counts, self._last = None, [], [], {}

    def hear(self, report):
        slot = self.network.slot
        self.ledger.advance(slot)
        self.ledger.hear(report, slot)
        for kept in report.kept:
            self._last[kept.goes_on_as] = self._last.pop(kept.token, (slot, None))
        for visit in report.visits:
            host = self.hosts.host_of[visit.node]
            since, before = self._last.get(visit.token, (slot, host))
            if slot - since > LONGEST_PAUSE_STEPS and self.works({host, before}, since, slot):
                self.pauses.append((visit.node, since, slot))
            self._last |= {move.token: (slot, host) for move in visit.moves}
        self.counts += ((slot, one.node, one.measured["count"]) for one in report.carried)

    def works(self, hosts, since, until):
        stopping = (one for one in self.incidents if isinstance(one.fault, _STOPS))
        return not any(
            hosts & hosts_named(one.fault, self.hosts) and overlap(span_of(one), (since - 2, until))
            for one in stopping
        )

    def best(self, until):
        return max((count for slot, _, count in self.counts if slot <= until), default=0)


_STOPS = HostCrash | HostPause | BrokerPause


def overlap(one, other, margin=0):
    return one[0] - margin < other[1] and other[0] - margin < one[1]


def may_have_a_gap(incidents):
    """Reports wait at a broker, so they are lost only with it, or with the monitor."""
    for pair in combinations(incidents, 2):
        kinds = {type(one.fault) for one in pair}
        is_hidden = kinds & {HostPartition, HostPause, BrokerPause}
        if HostCrash in kinds and is_hidden and overlap(*map(span_of, pair), margin=3):
            return True
    return any(one.is_outage for one in incidents)


def shortfalls(seed):
    """What is wrong with the work, or with the ledger."""
    certified, steps = random_scenario(seed), []
    witness = Witness(certified)

    def run_faults(network):
        witness.network = network
        network.run_until(QUIET_FROM)

    found = disagreements(certified, run_faults, witness.hear, on_step=steps.append)
    if witness.pauses:
        found["paused"] = witness.pauses
    if not witness.best(QUIET_FROM) > witness.best(QUIET_FROM - 10):
        found["stopped"] = witness.best(QUIET_FROM)
    if not (all(one.known for one in steps) or may_have_a_gap(witness.incidents)):
        found["gap"] = [one.step for one in steps if not one.known]
    true = list(witness.ledger.close(QUIET_FROM + BLUR_STEPS, final=True))
    for step in (one for one in steps[:QUIET_FROM] if one.known):
        near = true[max(0, step.step - BLUR_STEPS) : step.step + BLUR_STEPS]
        least = min(one.population - one.terminations - len(one.losses) for one in near)
        most = max(one.population + one.forks + one.copies + one.regenerations for one in near)
        if not least <= step.population <= most:
            found.setdefault("population", []).append((step.step, step.population, least, most))
    return found
