"""Lockstep without a broker: the monitor's conductor and the nodes' own rules, joined directly."""

import functools
from collections.abc import Iterator

from node_daemon.core.lockstep import SteppedNode
from node_daemon.core.node import Visit, Walker
from srrw.engines.monitor.conductor import Conductor
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.model import Model
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.records import Step


def conducted(model: Model, spec: RunSpec, run: int = 0) -> Iterator[tuple[Step, StepTotals]]:
    """Yield each step as an emulation would log it, but without payloads, and its totals."""
    conductor, walkers = Conductor(model, spec, run), dict[int, Walker]()
    node_of = functools.cache(lambda name: SteppedNode(model.rules(name), run))
    while not conductor.finished:
        step, regime, orders, _ = conductor.open()
        arrived, walkers = walkers, {}
        visits, creators, refused = list[Visit](), list[str](), list[int]()
        for name, order in orders.items():
            if order.invent:
                arrived |= {one.token: one for _, one in node_of(name).invented(step, order)}
        for name, order in orders.items():
            node = node_of(name)
            for visit, leaving in node.obey(step, regime, order, arrived):
                visits.append(visit)
                for walker in leaving:
                    walkers[walker.token] = walker
            refused += node.refused
            if order.idle and node.creates(step, regime, order):
                creators.append(name)
        yield conductor.close(visits, creators, refused)
