"""Random fault schedules in virtual time, with the ledger held to what the nodes really have."""

import random
from collections import Counter

from msgspec.structs import asdict, astuple

from node_daemon.core.effects import Clock
from node_daemon.core.messages import EventCounts, Impose
from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.runlog.records import End
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import balance, model

FAULT_STEPS, SLOT_MS = 16, 250
QUIET_FROM = 24
"""A token that is heard of after this slot was not lost to a fault."""

TABLES = {
    "graph": {"edges": [[0, 1], [1, 2], [2, 0], [2, 3]]},
    "traps": {"3": 0.3},
    "tokens": {"initial": 3},
    "policy": {"fork_age": 3, "fork_probability": 0.4},
    "corridor": {"low": 2, "high": 6},
}
_BASE = by_theory_alone(model(**TABLES, timing={"mode": "free"}))


def random_fault(dice):
    nodes = {"nodes": dice.sample(range(4), dice.randint(1, 2)), "steps": dice.randint(1, 6)}
    links = {"probability": dice.random(), "steps": dice.randint(1, 6)}
    outage = {"down_ms": dice.uniform(1, 1000)}
    keys = {
        "shock": {"to": dice.choice([0, 1, 8])},
        **dict.fromkeys(("trap", "crash", "pause", "partition"), nodes),
        "clock": nodes | {"rate": dice.choice([0.5, 3])},
        **dict.fromkeys(("drop", "duplicate"), links),
        "delay": {"delay_ms": 400, "jitter_ms": 400, "steps": dice.randint(1, 6)},
        **dict.fromkeys(("broker_crash", "monitor_crash"), outage),
    }
    kind = dice.choice(sorted(keys))
    return {"kind": kind, "at": dice.randrange(FAULT_STEPS - 6), **keys[kind]}


def random_scenario(seed):
    dice = random.Random(seed)
    latency_ms = dice.choice([0, 20, 400])
    timing = {
        "mode": "free",
        "slot_ms": SLOT_MS,
        "pace": dice.choice(["measured", "measured", "clock"]),
        "latency_ms": latency_ms,
        "jitter_ms": latency_ms * dice.random(),
    } | dice.choice([{}, {}, {"broker_messages_per_s": 40}])
    faults = [random_fault(dice) for _ in range(dice.randint(1, 4))]
    scenario = model(**TABLES, seed=seed, timing=timing, faults=faults)
    certified = CertifiedScenario(scenario, _BASE.walk, None, _BASE.certificate)
    certified.waiting_slots = _BASE.waiting_slots
    return certified


def disagreements(
    certified, run_faults=lambda network: network.run_until(QUIET_FROM), on_report=id, **hooks
):
    """After the faults: the ledger's tokens against those that the nodes hold, and its totals
    against those of the reports as the nodes made them."""
    made, kept, arrived = Counter(), set(), set()

    def count(report):
        on_report(report)
        events = EventCounts.of(report.visits, report.removed)
        made.update(dict(zip(EventCounts.__struct_fields__, astuple(events), strict=True)))
        kept.update((one.token, one.number) for one in report.kept)
        arrived.update((visit.token, visit.number) for visit in report.visits)

    network = VirtualNetwork(certified, on_report=count, **hooks)
    run_faults(network)
    ledger, slot = network.audit.ledger, (quiet_from := network.slot)
    while any(state.time < quiet_from for state in ledger.alive.values()):
        network.run_until(slot := slot + 1)
    # All clocks nearly stop, so that there comes a moment with no message on its way.
    ledger.patience_slots = 1e9
    for node in network.nodes.values():
        node.obey(Impose(Clock(0.01, fault=-1), None))
    while network.undelivered or any(node.core.handovers.offers for node in network.nodes.values()):
        network.run_until(slot := slot + 0.25)
    network.monitor.listener.wake(network.events.now, is_last=True)
    held = sorted(one.token for node in network.nodes.values() for one in node.core.tokens)
    found = {} if held == sorted(ledger.alive) else {"tokens": (len(ledger.alive), len(held))}
    network.stop()
    ledger.advance(ledger.now + 2)  # A shock's tokens are booked in the step after their report.
    network.monitor.listener.record(End("finished", 0))
    summary = network.audit.finish()
    made["copies"] = len(kept & arrived)
    if certified.model.confirms and not any(one.crashed for one in certified.model.incidents()):
        made["lost"] = 0
    booked = {key: getattr(summary, key) for key in made}
    # What a node did in a gap is known only from its later reports, and it may have made none.
    if booked != dict(made) and not summary.gaps:
        found["totals"] = booked, dict(made)
    if balance(asdict(summary)) != summary.final_population:
        found["balance"] = summary
    return found
