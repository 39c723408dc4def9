"""Lockstep without a broker: the monitor's conductor and the nodes' own rules, joined directly."""

from node_daemon.core.lockstep import SteppedNode
from srrw.engines.monitor.conductor import Conductor
from srrw.results.ledger.steps import NodeCounts


def conducted(model, spec, run=0):
    """The totals of each step, the nodes' counts, and the number of duplicates."""
    conductor, walkers = Conductor(model, spec, run), {}
    nodes = {name: SteppedNode(model.rules(name), run) for name in model.graph.names}
    steps, counts, duplicates = [], NodeCounts(), 0
    while not conductor.finished:
        step, regime, orders, _ = conductor.open()
        visits, creators, arrived, walkers = [], [], walkers, {}
        refused = []
        for name, order in orders.items():
            arrived |= {one.token: one for _, one in nodes[name].invented(step, order)}
        for name, order in orders.items():
            for visit, leaving in nodes[name].obey(step, regime, order, arrived):
                visits.append(visit)
                walkers |= {walker.token: walker for walker in leaving}
                duplicates += sum(one.duplicates for one in visit.moves if one.dropped_by is None)
            refused += nodes[name].refused
            if order.idle and nodes[name].creates(step, regime, order):
                creators.append(name)
        record, totals = conductor.close(visits, creators, refused)
        counts.add(visits, record.created)
        steps.append(totals)
    return steps, counts, duplicates
