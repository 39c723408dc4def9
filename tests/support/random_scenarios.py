"""Small stepped scenarios from a seed, with any policy and any faults."""

import random

from tests.support.scenarios import HYSTERESIS

STEPS = 250


def _rule(dice):
    def by_age():
        ages = sorted(dice.sample(range(9), 3))
        return [[age, dice.choice([0, dice.random() / 2])] for age in ages]

    return {"fork_probability": by_age(), "terminate_probability": by_age()}


def _regime(dice):
    return dice.choice([{}, {"regime": "local", "horizon": dice.uniform(1, 20)}])


def _own(name):
    keys = {"regime": "monitor", "nodes": {"1": {"eagerness": 0.3}}}
    return lambda dice: {"name": f"tests.support.policies:{name}", **keys}


POLICIES = {
    "wac": lambda dice: {
        "name": "wac",
        **_rule(dice),
        "scale_fork_age": dice.random() < 0.5,
        "nodes": {"1": {"fork_age": 4}},
    },
    "hysteresis": lambda dice: {
        **HYSTERESIS,
        **_regime(dice),
        "terminate_age": dice.randint(0, 3),
        "nodes": {"0": {"fork_probability": 1}},
    },
    "table": lambda dice: {
        "name": "table",
        **_rule(dice),
        **_regime(dice),
        "low": _rule(dice),
        "high": {"terminate_probability": 0.3},
    },
    "census": lambda dice: {
        "name": "census",
        "fork_below": dice.uniform(1, 9),
        "nodes": {"0": {"fork_below": 3}},
    },
    "conserve": lambda dice: {
        "name": "conserve",
        "gain": dice.random(),
        "horizon": dice.uniform(1, 20),
        "learn": dice.random() < 0.8,
        "nodes": {"1": {"target": 20}},
    },
    "credit": lambda dice: {
        "name": "credit",
        "learning_rate": dice.choice([0, 0.003, 0.1]),
        "share_exponent": dice.choice([0, 1, 1.5]),
        "nodes": {"1": {"gain": 0.03}},
    },
    "create_if_late": lambda dice: {
        "name": "create_if_late",
        "create_age": dice.randint(1, 9),
        "create_probability": dice.random(),
        "nodes": {"1": {"create_age": 2}},
    },
    **{name: _own(name) for name in ("Compiled", "Plain", "Watching")},
}


def _fault(dice, size, edges):
    # Multiples of 10 make faults touch, and start and end together.
    at, steps = dice.choice([(0, 10), (dice.randrange(STEPS), dice.randint(1, 60))] * 2)
    if dice.random() < 0.5:
        at, steps = 10 * dice.randrange(6), 10 * dice.randint(1, 4)
    lasting = {"at": at} | ({"steps": steps} if dice.random() < 0.9 else {})
    nodes = {"nodes": dice.sample(range(size), dice.randint(1, size - 1))}
    links = dice.choice([{}, {"edges": [edge[:2] for edge in dice.choices(edges, k=2)]}])
    chance = {"probability": dice.random()}
    churn = {"mean_steps_to_failure": dice.uniform(5, 90), "mean_steps_to_repair": 8}
    return dice.choice(
        [
            {"kind": "shock", "at": at, "to": dice.choice([0, 1, 5, 30])},
            {"kind": "shocks", "mean_steps_between": 40, "to": [0, 2, 20]},
            {"kind": "crash", **lasting, **nodes},
            {"kind": "crash", **lasting, "nodes": [*range(size)]},
            {"kind": "churn", **churn, **dice.choice([{}, nodes])},
            {"kind": "trap", **lasting, **nodes, **chance},
            {"kind": "partition", **lasting, **nodes},
            {"kind": "drop", **lasting, **links, **chance},
            {"kind": "duplicate", **lasting, **links, **chance},
        ]
    )


def random_tables(seed, policy):
    dice = random.Random(f"{seed} {policy}")
    size, weighted = dice.randint(2, 14), dice.random() < 0.5
    nodes = [*range(1, size), *dice.choices(range(1, size), k=size)]
    edges = [
        [node, dice.randrange(node), *[10 ** dice.uniform(-3, 3)] * weighted] for node in nodes
    ]
    tables = {
        "seed": dice.getrandbits(63),
        "steps": STEPS,
        "graph": {"edges": edges, "laziness": dice.choice([0.5, dice.uniform(0.01, 0.999)])},
        "traps": {
            str(node): dice.random() for node in dice.sample(range(size), dice.randint(0, 2))
        },
        "tokens": {
            "initial": dice.randint(1, 9),
            "regenerate": dice.random() < 0.8,
            "max_population": 60,
        },
        "policy": POLICIES[policy](dice),
        "corridor": {"low": 3, "high": 8},
        "expect": dice.choice([{}, {"recover_within_steps": 20}]),
        "faults": [_fault(dice, size, edges) for _ in range(dice.choice([0, 2, 5, 9]))],
    } | dice.choice([{}, {"warmup": 20}])
    tables["expect"] |= dice.choice([{}, {"settling_window": dice.randint(1, 40)}])
    for fault in tables["faults"]:
        fault |= dice.choice([{}, {}, {"name": "a"}, {"name": "b"}])
    for fault in tables["faults"]:
        _vary(fault, dice)
    if dice.random() < 0.2:
        tables["graph"]["laziness"] = 0
    return tables


def _vary(fault, dice):
    """At times make the fault one way, relative, repeated, picked or wider."""
    kind = fault["kind"]
    if kind in ("shocks", "churn"):
        return
    if (kind == "partition" or "edges" in fault) and dice.random() < 0.5:
        fault["one_way"] = True
    if kind == "shock" and dice.random() < 0.5:
        fault["by"] = dice.choice([-40, -2, 3, 50])
        del fault["to"]
    if (kind == "shock" or "steps" in fault) and dice.random() < 0.3:
        fault |= {"every_steps": dice.randint(5, 70)} | dice.choice([{}, {"times": 3}])
    if "nodes" in fault and dice.random() < 0.4:
        fault |= {"pick": dice.choice(["in_turn", "random", "walk"]), "hops": dice.randint(0, 1)}


WALKS = ("directed", "metropolis", "trace", "absent", "lossy")


def _changes(dice, period):
    if dice.random() < 0.1:
        return [0, period]
    return sorted(dice.sample(range(period + 1), 2 * dice.randint(1, 3)))


def random_walk_tables(seed, policy, walk, *, with_links=False):
    """As `random_tables`, with this kind of walk, and at times with others that go with it."""
    tables, dice = random_tables(seed, policy), random.Random(f"{seed} {walk}")
    graph, may_change = tables["graph"], policy != "conserve"
    edges = list({frozenset(edge[:2]): edge for edge in graph["edges"]}.values())
    size = 1 + max(edge[0] for edge in edges)
    if walk == "metropolis" or (walk == "absent" and dice.random() < 0.3):
        masses = {str(node): dice.uniform(1, 9) for node in range(size)}
        graph["stationary"] = dice.choice(["uniform", masses])
        graph["laziness"], may_change = min(graph["laziness"], 0.9), False
    if may_change and (walk == "directed" or dice.random() < 0.3):
        ring = [[node, (node + 1) % size, *edges[0][2:]] for node in range(size)]
        edges = list({tuple(edge[:2]): edge for edge in edges + ring}.values())
        graph["directed"] = True
    if may_change and walk == "trace":
        period = dice.choice([7, 30, 400])
        graph |= {"up": [_changes(dice, period) for _ in edges], "rest": dice.random() < 0.8}
    graph |= {"edges": edges, "avoid_absent": walk == "absent" or dice.random() < 0.3}
    if walk == "absent":
        churn = {"kind": "churn", "mean_steps_to_failure": 30, "mean_steps_to_repair": 15}
        tables["faults"].append(churn)
    if walk == "lossy" or with_links or dice.random() < 0.5:
        _add_links(tables, dice)
    return tables


def _add_links(tables, dice):
    """Losses for all links or by direction, which in a trace may change, and at times spells."""
    graph = tables["graph"]

    def loss():
        if "up" in graph and dice.random() < 0.5:
            return [[step, dice.choice([0, 0.2, 1])] for step in (0, 3, 5)] + [[6, 0.1]]
        return dice.choice([0, 0.01, dice.random() / 2, 0.95])

    graph["edges"] = [
        [*edge, {"there": loss(), "back": loss(), "spell": dice.choice([1, 3, 40])}]
        for edge in graph["edges"]
    ]
    tables["links"] = {"loss": dice.choice([0.1, "there", ["there", "back"], ["there", "back"]])}
    tables["links"] |= dice.choice([{}, {}, {"burst_steps": 6}, {"burst_steps": "spell"}])


def with_rogues(tables, seed, *, rogues=True):
    """Add floods, other policies, silent traps and at times a guard; or else only a guard."""
    dice = random.Random(f"{seed} rogues")
    size, name = (
        1 + max(max(edge[:2]) for edge in tables["graph"]["edges"]),
        tables["policy"]["name"],
    )
    tables["policy"]["guard"] = not rogues or dice.random() < 0.6
    tables["tokens"] |= {"initial": dice.choice([5, 150]), "max_population": 400}
    tables["faults"].append({"kind": "shocks", "every_steps": 45, "to": 200})
    others = [
        {"fork_age": 1, "fork_probability": 0.4},
        {"name": "credit"},
        {"name": "create_if_late", "create_age": 2, "create_probability": 0.5},
        {"name": "census", "fork_below": 9},
    ]
    for _ in range(5 * rogues):
        lasting = {"at": dice.randrange(100), "steps": dice.randint(1, 90)}
        lasting["nodes"] = dice.sample(range(size), dice.randint(1, 2))
        forged = ":" not in name and dice.random() < 0.5
        flood = {"kind": "flood", "tokens_per_step": dice.choice([0.3, 1, 7.5]), "forged": forged}
        other = {"kind": "policy", "policy": dice.choice(others)}
        silent = {"kind": "trap", "probability": 0.5, "silent": True}
        tables["faults"].append(lasting | dice.choice([flood, flood, other, other, silent]))
    return tables
