"""The reference simulator: the monitor's conductor and the nodes' own rules, joined directly."""

from collections.abc import Iterator

from node_daemon.lockstep import SteppedNode
from node_daemon.messages import Traffic
from node_daemon.node import Visit
from srrw.monitor.conductor import Conductor
from srrw.monitor.steps import StepTotals
from srrw.plan.planning import Plan


def simulate_steps(plan: Plan, run: int, traffic: Traffic) -> Iterator[StepTotals]:
    """The steps of one run. `traffic` counts the duplicates that real nodes would discard."""
    conductor = Conductor(plan, run)
    nodes: dict[str, SteppedNode] = {}  # Made when first visited: a large graph has many others.
    while not conductor.finished:
        opening = conductor.open()
        visits: list[Visit] = []
        for name, order in opening.orders.items():
            if name not in nodes:
                nodes[name] = SteppedNode(plan.model.rules(name), run)
            made = nodes[name].obey(opening.step, opening.regime, order)
            if order.effects:
                moves = (move for visit in made for move in visit.moves if move.dropped_by is None)
                traffic.duplicates += sum(move.duplicates for move in moves)
            visits += made
        yield conductor.close(visits)[1]
