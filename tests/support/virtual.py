"""The production nodes and ledger, on a hostile network in virtual time. A slot is a second."""

import heapq
import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass

import msgspec

from node_daemon.config import Free
from node_daemon.core.free import FreeNode
from node_daemon.core.messages import Report, Traffic


@dataclass
class NetworkFaults:
    token_loss: float = 0
    report_loss: float = 0
    duplication: float = 0
    latency: float = 0
    """The most that a message is delayed, which reorders them."""
    crashes_per_slot: float = 0


class VirtualNetwork:
    """Keeps the truth itself: a token is alive while a node holds it or a message carries it."""

    def __init__(self, model, ledger, seed, waits=None):
        self.random = random.Random(seed)
        self.faults = NetworkFaults()
        self.model, self.ledger, self.waits = model, ledger, waits or {}
        self.now = -0.5
        self.held = {}
        self.in_flight = Counter()
        self.visited = Counter()
        self.truth = Counter()
        self.populations = []
        self.nodes, self.alarms = {}, {}
        self._queue, self._order = [], itertools.count()
        for name in model.graph.names:
            self._boot(name, model.scenario.tokens.initial if name == model.start else 0)
        self._at(0, self._slot)

    @property
    def alive(self):
        flying = {
            token
            for (token, number), copies in self.in_flight.items()
            if copies and not self.visited[token, number]
        }
        return flying | self.held.keys()

    def run_until(self, time):
        while self._queue[0][0] < time:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)

    def _at(self, time, action, *arguments):
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def _slot(self):
        self.in_flight = +self.in_flight
        self.populations.append(len(self.alive))
        self.ledger.advance(self.now)
        if self.random.random() < self.faults.crashes_per_slot:
            self._at(self.now + self.random.random(), self._crash)
        self._at(self.now + 1, self._slot)

    def _boot(self, name, initial=0):
        traffic = Traffic(f"{self.random.getrandbits(64):x}")
        timing = Free(1000, self.waits.get(name), initial, pace="clock")
        node = self.nodes[name] = FreeNode(self.model.rules(name), timing, traffic, self.now)
        node.begin(self.now)
        self._act(name)

    def _crash(self):
        if self.nodes:
            name = self.random.choice(sorted(self.nodes))
            del self.nodes[name]
            self.alarms.pop(name, None)
            self.held = {token: at for token, at in self.held.items() if at != name}
            self._at(self.now + self.random.uniform(0, 3), self._boot, name)

    def _wake(self, name, node):
        if self.nodes.get(name) is node and self.alarms.get(name) == self.now:
            del self.alarms[name]
            node.wake(self.now)
            self._act(name)

    def _deliver(self, name, node, token):
        self.in_flight[token.token, token.number] -= 1
        # Sessions are clean, so what was sent to one life of a node never reaches the next.
        if node is not None and self.nodes.get(name) is node:
            node.receive(token, self.now)
            self._act(name)

    def _act(self, name):
        node = self.nodes[name]
        tokens, reports = node.drain()
        for to, token in tokens:
            self.held.pop(token.token, None)
            for delay in self._fates(self.faults.token_loss):
                self.in_flight[token.token, token.number] += 1
                self._at(self.now + delay, self._deliver, to, self.nodes.get(to), token)
        for report in reports:
            for visit in report.visits:
                self.visited[visit.token, visit.number] += 1
                self.truth[visit.outcome.value] += 1
                self.truth["births"] += visit.number == 0
                self.held.pop(visit.token, None)
                self.held |= {move.token: name for move in visit.moves}
            sent = msgspec.json.encode(report)
            for delay in self._fates(self.faults.report_loss):
                self._at(self.now + delay, self._hear, sent)
        if (alarm := max(node.next_wake, self.now)) < math.inf and alarm != self.alarms.get(name):
            self.alarms[name] = alarm
            self._at(alarm, self._wake, name, node)

    def _hear(self, sent):
        self.ledger.hear(msgspec.json.decode(sent, type=Report), self.now)

    def _fates(self, loss):
        copies = (
            0
            if self.random.random() < loss
            else 1 + (self.random.random() < self.faults.duplication)
        )
        return [self.faults.latency * self.random.random() ** 3 for _ in range(copies)]
