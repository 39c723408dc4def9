"""Random faults in virtual time, with the counting model held to the manual's bound."""

import random

from node_daemon.runtime.saving import SAVE_EVERY_S
from srrw.model.faults.kinds import Crash, Pause, nodes_of
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model
from tests.support.schedules import disagreements

NODES, SLOT_MS, FAULT_STEPS, QUIET_FROM = 5, 1000, 24, 40
SAVE_SLOTS = 1000 * SAVE_EVERY_S / SLOT_MS
TABLES = {
    "graph": {"edges": [[0, 1], [1, 2], [2, 0], [2, 3], [3, 4], [4, 0]]},
    "traps": {"4": 0.2},
    "tokens": {"initial": 3, "handover": "confirmed"},
    "policy": {"name": "credit", "target": 4},
    "corridor": {"low": 2, "high": 6},
    "payload": {"handler": "tests.support.handlers:training", "durable": True},
}
_BASE = by_theory_alone(model(**TABLES, timing={"mode": "free"}))


def random_fault(dice):
    steps = {"steps": dice.randint(1, 10)}
    nodes = {"nodes": dice.sample(range(NODES), dice.randint(1, NODES - 1))} | steps
    outage = {"down_ms": dice.uniform(1, 8000)}
    keys = [
        ("crash", nodes),
        ("crash", nodes | {"nodes": list(range(NODES))}),
        ("pause", nodes),
        ("partition", nodes | {"one_way": dice.random() < 0.5}),
        ("drop", {"probability": dice.random()} | steps),
        ("broker_crash", outage),
        ("monitor_crash", outage),
    ]
    kind, own = dice.choice(keys)
    return {"kind": kind, "at": dice.randrange(FAULT_STEPS), **own}


def random_scenario(seed):
    dice = random.Random(seed)
    latency_ms = dice.choice([0, 100, 1500])
    timing = {"mode": "free", "slot_ms": SLOT_MS, "latency_ms": latency_ms}
    timing["jitter_ms"] = latency_ms * dice.random()
    faults = [random_fault(dice) for _ in range(dice.randint(1, 5))]
    links = dice.choice([{}, {"links": {"loss": dice.random() / 2}}])
    scenario = model(**TABLES | links, seed=seed, timing=timing, faults=faults)
    certified = CertifiedScenario(scenario, _BASE.walk, None, _BASE.certificate)
    certified.waiting_slots = dict.fromkeys(scenario.graph.names, 12)
    return certified


def count_of(payload):
    return int.from_bytes(payload or b"")


def shortfalls(seed):
    """What is wrong with the best count, or with the ledger."""
    certified, found = random_scenario(seed), {}
    faults = certified.scenario.faults
    has_crash = any(isinstance(one, Crash) for one in faults)

    def was_paused(name, first, last):
        pauses = (one for one in faults if isinstance(one, Pause) and name in nodes_of(one))
        return any(one.at - 1 <= last and first <= one.at + one.steps for one in pauses)

    def run_faults(network):
        history, safe = [], 0
        for slot in range(QUIET_FROM):
            network.run_until(slot)
            history.append({node: count_of(node.work.last) for node in network.nodes.values()})
            best = max([*history[-1].values(), *map(count_of, network.disks.values()), 0])
            then = slot - int(SAVE_SLOTS) - 1
            for node, count in history[then].items() if then >= 0 else ():
                if node in history[-1] and not was_paused(node.name, then, slot):
                    safe = max(safe, count)
            if best < safe:
                found["fell"] = slot, safe, best
            safe = safe if has_crash else best
        # The best work is not only kept: tokens take it up again.
        for slot in range(QUIET_FROM, QUIET_FROM + 500):
            network.run_until(slot)
            tokens = [one for node in network.nodes.values() for one in node.core.tokens]
            if any(count_of(one.payload) > best for one in tokens):
                return
        found["stopped"] = best

    return disagreements(certified, run_faults) | found
