"""Short runs of free mode in virtual time, with no folder and no theory."""

from srrw.engines.virtual.network import VirtualNetwork
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.results.runlog.records import End
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model

FIXED = {
    "graph": {"generator": "cycle", "n": 6},
    "traps": {},
    "tokens": {"initial": 10, "regenerate": False},
    "policy": {"name": "wac", "fork_probability": 0},
    "corridor": {"low": 8, "high": 12},
}
"""Only faults change this population."""

_BASE = by_theory_alone(model(**FIXED, timing={"mode": "free"}))


def certified(**tables):
    scenario = model(**FIXED | tables | {"timing": {"mode": "free", **tables.get("timing", {})}})
    made = CertifiedScenario(scenario, _BASE.walk, None, _BASE.certificate)
    made.waiting_slots = dict.fromkeys(scenario.graph.names, 25) if made.spec.regenerate else {}
    return made


def free_run(**tables):
    """Returns the summary, and the population at each step or None in a gap."""
    path, slot = [], 0
    network = VirtualNetwork(
        certified(**tables), on_step=lambda one: path.append(one.population if one.known else None)
    )
    while not network.is_over:
        network.run_until(slot := slot + 1)
    network.monitor.listener.record(End("finished", 0.0, traffic=network.stop()))
    return network.audit.finish(), path
