"""A change of rules in virtual time, under random faults.

The stages, the roll-out, the checks of a revision and the nodes' cores are the product's. What the
daemon and the broker add is restated here: retained messages, presences, a disk, and who may send.
"""

import functools
import random

import networkx as nx
import pytest
from msgspec.structs import replace

from node_daemon.core.revisions import Revision, partners_of
from node_daemon.digest import rules_digest
from srrw.deployment.applying.rollout import Rollout, Trial, View
from srrw.deployment.applying.stages import Side
from srrw.engines.monitor.headcount import LiveCount
from srrw.engines.virtual import network as virtual
from srrw.engines.virtual.broker import Client
from srrw.engines.virtual.events import Process
from srrw.engines.virtual.node import VirtualNode
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.studies.certification.certify import by_theory_alone
from tests.support.scenarios import model

NODES, HOSTS, SLOT_MS, START, LAST_FAULT, TRIAL_STEPS = 8, 4, 250, 10, 50, 40
POLICIES = [{"name": "credit"}, {"name": "wac", "fork_age": 3}, {"name": "census"}]
CORRIDOR = (2, 40)


@functools.cache
def certified(edges, policy, brokers, handover):
    nodes = sorted({node for edge in edges for node in edge})
    hosts = {str(at + 1): [node for node in nodes if node % HOSTS == at] for at in range(HOSTS)}
    return by_theory_alone(
        model(
            graph={"edges": list(map(list, edges))},
            traps={},
            tokens={"initial": 10, "handover": handover},
            policy=POLICIES[policy] if policy >= 0 else {"fork_probability": 0},
            corridor=dict(zip(("low", "high"), CORRIDOR, strict=True)),
            timing={"mode": "free", "slot_ms": SLOT_MS},
            network={"hosts": {at: own for at, own in hosts.items() if own}, "brokers": brokers},
        )
    )


def side_of(one):
    hosts, graph = one.model.hosts, one.model.graph
    configs = {}
    for node in graph.names:
        config = one.node_config(node, virtual._ACCESS, allow_faults=True)
        peers = {} if hosts.has_one_broker else {"peers": hosts.peers(graph, node)}
        configs[node] = replace(config, **peers)
    return Side(configs, {node: hosts.broker_of(node) for node in graph.names})


def two_graphs(dice):
    """The second has other edges, and may lack a node or two."""
    old = nx.connected_watts_strogatz_graph(NODES, 4, 0.5, seed=dice.randrange(5))
    while True:
        new = nx.connected_watts_strogatz_graph(NODES, dice.choice([2, 4]), 0.5, seed=dice)
        new.remove_nodes_from(dice.sample(range(HOSTS, NODES), dice.choice([0, 1, 2])))
        if nx.is_connected(new):
            return (tuple(sorted(graph.edges)) for graph in (old, new))


def random_fault(dice, has_one_broker):
    at, steps = dice.randrange(START - 5, LAST_FAULT), dice.choice([1, 5, 20, 150])
    hosts = dice.sample(range(1, HOSTS + 1), dice.choice([1, 1, 2]))
    match dice.choice(["crash", "pause", "host_crash", "host_partition", "host_pause", "broker"]):
        case "crash" | "pause" as kind:
            return {"kind": kind, "at": at, "steps": steps, "nodes": dice.sample(range(NODES), 2)}
        case "broker" if dice.random() < 0.5:
            return {"kind": "broker_crash", "at": at, "down_ms": steps * SLOT_MS}
        case "broker":
            some = {} if has_one_broker else {"hosts": hosts}
            return {"kind": "broker_pause", "at": at, "steps": steps} | some
        case kind:
            return {"kind": kind, "at": at, "steps": steps, "hosts": hosts}


class Node(VirtualNode):
    def __init__(self, network, config, *arguments):
        self._network, name = network, config.rules.name
        self._bundled = network.old.configs[name]
        self.revision = network.saved.get(name) or Revision.of(self._bundled)
        first = replace(self._bundled, timing=config.timing)
        super().__init__(self.revision.over(first), *arguments)
        for client in (self.client, *self._peers.values()):
            client.handlers["rules", name] = functools.partial(self._take_rules, client._broker)
            client._on_change = functools.partial(self._greet, client._broker, client._on_change)

    def _greet(self, broker, otherwise, connected):
        if connected and (retained := self._network.retained_at(broker).get(self.name)):
            self._take_rules(broker, retained)
        otherwise(connected)
        self._announce()

    def _take_rules(self, broker, revision):
        listens_at = {self.client._broker.host, *dict(self.revision.peers or {}).values()}
        if broker.host in listens_at and revision.number > self.revision.number:
            revision.check(self._bundled)
            self.revision = self._network.saved[self.name] = revision
            config = revision.over(self._bundled)
            self.core.revise(config.rules, config.timing, self._events.now)
            self._act()
            self._announce()

    def _announce(self):
        self.client.publish_now("confirmation", (self.name, self.revision.number))

    def _take_token(self, walker):
        if walker.sender in (*partners_of(self.revision.rules), *self.revision.also_from):
            super()._take_token(walker)
        else:
            self._network.rejected += 1


class Network(virtual.VirtualNetwork):
    def __init__(self, before, after):
        self.old, self.new, self.saved, self.rejected = side_of(before), side_of(after), {}, 0
        self._retained, self._confirmed, self._logins = {}, {}, {}
        super().__init__(before)
        process = Process(self.events, lambda: None)
        self._clients = {}
        for host, broker in self.brokers.items():
            self._retained[broker] = {}
            broker._lose_clients = functools.partial(self._wipe, broker, broker._lose_clients)
            handlers = {
                "confirmation": self._confirm,
                "kept": functools.partial(self._keep_it, broker),
            }
            count = functools.partial(self._count_login, host)
            self._clients[host] = Client(broker, process, handlers, count, host="1")
            self._clients[host].open()

    def retained_at(self, broker):
        return self._retained.get(broker, {})

    def change(self):
        trial = Trial(TRIAL_STEPS, CORRIDOR, 400)
        self.rollout = Rollout(self.old, self.new, 1, trial, self.events.now)
        while not self.rollout.is_over:
            for host in self.rollout.wake(view := self._view(), self.events.now):
                orders = self.rollout.orders_for(host)
                for node, revision in orders.items():
                    self._clients[host].publish_now(("rules", node), revision)
                self._clients[host].publish_now(
                    "kept", (orders, view.logins[host], self.rollout.number)
                )
            self.run_until(self.slot + 0.5)

    @property
    def tokens(self):
        return sum(len(node.core.tokens) for node in self.nodes.values())

    def _start(self, name, *, first_life=False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(virtual, "VirtualNode", functools.partial(Node, self))
            return super()._start(name, first_life=first_life)

    def _attachment(self, name):
        own, hosts = super()._attachment(name), self._hosts
        brokers = {node: self.brokers[hosts.broker_of(node)] for node in hosts.host_of}
        return own._replace(
            peers={node: at for node, at in brokers.items() if at is not own.broker}
        )

    def _wipe(self, broker, lose_clients):
        self._retained[broker] = {}
        lose_clients()

    def _keep_it(self, broker, message):
        orders, login, number = message
        if login == self._logins[broker.host] and broker.has(self._clients[broker.host]):
            self._retained[broker] |= orders
            for node in (self.nodes[name] for name in orders.keys() & self.nodes.keys()):
                if broker.has(node._peers.get(broker, node.client)):  # It came meanwhile.
                    self._clients[broker.host].publish_now(("rules", node.name), orders[node.name])
            self.rollout.stored(broker.host, login, number)

    def _confirm(self, message):
        self._confirmed[message[0]] = message[1]

    def _count_login(self, host, connected):
        self._logins[host] = self._logins.get(host, 0) + connected

    def _view(self):
        connected = {at for at, one in self._clients.items() if self.brokers[at].has(one)}
        heard = {at for at in connected if not self.brokers[at].stalls(self._clients[at])}
        online = (
            one for one in self.nodes if self._is_online(one) and self.old.broker_of[one] in heard
        )
        listener = self.monitor.listener
        exact = None if listener.is_in_gap(self.events.now) else listener.population
        return View(
            {host: self._logins[host] for host in connected},
            {node: self._confirmed.get(node, 0) for node in online},
            LiveCount(exact, exact or 0),
            SLOT_MS / 1000,
        )


def random_network(seed, *, is_calm=False):
    """A calm one has no faults, and policies that neither make nor end a token."""
    dice = random.Random(seed)
    kind = dice.choice(["one", "per-host"]), dice.choice(["confirmed", "unconfirmed"])
    before, after = (
        certified(edges, -1 if is_calm else dice.randrange(len(POLICIES)), *kind)
        for edges in two_graphs(dice)
    )
    faults = [
        random_fault(dice, kind[0] == "one") for _ in range(dice.randint(1, 4) * (not is_calm))
    ]
    latency_ms = dice.choice([1, 20, 100])
    timing = replace(before.scenario.timing, latency_ms=latency_ms, jitter_ms=latency_ms)
    admitted = model(
        graph={"generator": "complete", "n": NODES},
        traps={},
        timing={"mode": "free"},
        network={"hosts": HOSTS, "brokers": kind[0]},
        faults=faults,
    )
    changed = before.model.changed(
        seed=seed, timing=timing, faults=admitted.scenario.faults, steps=10**5
    )
    run = CertifiedScenario(changed, before.walk, None, before.certificate)
    run.waiting_slots = before.waiting_slots
    if is_calm:
        run.waiting_slots = after.waiting_slots = {}
    network = Network(run, after)
    network.run_until(START)
    return network


def stragglers(seed):
    """Return how the change ended, and the nodes that have other rules when all are back."""
    (network := random_network(seed)).change()
    network.run_until(max(network.slot, LAST_FAULT + 150) + 40)
    rollout, odd = network.rollout, []
    kept = network.old if rollout.failure else network.new
    for name, node in network.nodes.items():
        if (wanted := kept.configs.get(name)) is None:
            odd += [name] * (not node.revision.retires)
        else:
            running = node.revision.over(wanted)
            digests = {
                rules_digest(node.core._rules, running.timing, None),
                rules_digest(wanted.rules, wanted.timing, None),
            }
            odd += [name] * (len(digests) > 1)
    assert len(network.nodes) == NODES
    return "undone" if rollout.failure else "applied", odd + rollout.unreached
