"""The part of rogue nodes in a stepped run, for the conductor and the reference simulator alike."""

import functools
from collections.abc import Iterator

from node_daemon.core.effects import OtherPolicy
from node_daemon.core.moves.flood import Flooder, Invented
from node_daemon.core.moves.neighbours import Moment
from srrw.model.faults.kinds import Flood
from srrw.model.faults.timeline import Change, Timeline
from srrw.model.scenario.model import Model


class Rogues:
    def __init__(self, model: Model, key: int, timeline: Timeline) -> None:
        self.flooding: list[str] = []
        self._timeline = timeline
        self._flooder = functools.cache(lambda node: Flooder(model.rules(node), key))

    def follow(self, change: Change) -> set[str]:
        """Note a change of the faults, and return the nodes that now get a policy which idles."""
        in_force = self._timeline.in_force
        floods = (nodes for one, nodes in in_force.items() if isinstance(one.fault, Flood))
        self.flooding = sorted(set[str]().union(*floods) - self._timeline.down.keys())
        started = (pair for one in change.started for pair in in_force.get(one, {}).items())
        return {node for node, one in started if isinstance(one, OtherPolicy) and one.policy.idles}

    def invented(self, step: int) -> Iterator[tuple[str, Invented]]:
        """Yield the tokens that floods bring in this step, each after its sender."""
        moment = Moment(step, self._timeline.down)
        for node in self.flooding:
            for one in self._flooder(node).invent(step, self._timeline.effects_at(node), moment):
                yield node, one
