"""What a scenario's rogue nodes do, and the limits with which its guards meet them."""

import numpy as np
from scipy import sparse

from controller_policies import Credit, Custom, Policy
from node_daemon.core import effects
from srrw.errors import InputError, suggest
from srrw.model.faults import kinds
from srrw.model.graphs.graph import Floats, Graph
from srrw.model.scenario.convert import convert
from srrw.model.scenario.policies import BUILT_IN, AnyPolicyKeys
from srrw.model.scenario.schema import Scenario

GUARD_SLACK = 1.4
"""A link may bring so many times what it carries with the population at the corridor's top."""

_OF_THE_NETWORK = ("nodes", "guard", "scale_fork_age")
_FORGED_FALLBACK = Credit(target=1, gain=0.1).worst_note


def guard_limits(graph: Graph, laziness: Floats, top: int) -> sparse.csr_array:
    """Return the tokens a step that each link may bring, with a row for each receiver.

    On a trace, one edge may be all that its sender has up. The limits keep three digits, so that
    every machine works out the same ones.
    """
    weights = graph.move_weights.tocoo()
    totals = np.bincount(weights.row, weights.data, len(graph.names))
    shares = 1.0 if graph.trace else weights.data / totals[weights.row]
    limits = GUARD_SLACK * top * (graph.stationary * (1 - laziness))[weights.row] * shares
    limits = np.maximum(limits, 1e-9)
    scale = 10 ** (2 - np.floor(np.log10(limits)))
    rounded = np.round(limits * scale * (1 + 1e-9)) / scale
    return sparse.csr_array((rounded, (weights.col, weights.row)), shape=weights.shape)


def rogue_effect(
    scenario: Scenario, graph: Graph, usual: Policy, fault: kinds.Rogue, number: int
) -> effects.Effect:
    """Return what the fault does at each of its nodes, in a network with the `usual` policy."""
    if isinstance(fault, kinds.OtherPolicy):
        policy = _other_policy(scenario, graph, usual, fault)
        assert not isinstance(policy, Custom)
        return effects.OtherPolicy(policy, fault=number)
    if not fault.forged:
        return effects.Flood(fault.tokens_per_step, fault=number)
    if isinstance(usual, Custom):
        raise InputError("srrw does not know the worst note of your own policy. Leave out forged.")
    fallback = _FORGED_FALLBACK if usual.needs_regime and scenario.slot_ms else b""
    return effects.Flood(fault.tokens_per_step, usual.worst_note, fallback, fault=number)


def _other_policy(
    scenario: Scenario, graph: Graph, usual: Policy, fault: kinds.OtherPolicy
) -> Policy:
    keys = {"name": "wac"} | fault.policy
    if (name := str(keys["name"])) not in BUILT_IN:
        raise InputError(
            f"policy.name: a fault carries no code, and {name!r} is no built-in policy. "
            f"{suggest(name, BUILT_IN)}"
        )
    table: AnyPolicyKeys = convert(keys, AnyPolicyKeys, "policy")
    try:
        policy = table.policy(scenario.corridor.levels, graph)
    except ValueError as error:
        raise InputError(f"policy: {error}.") from None
    switches = ("switch_low", "switch_high") * policy.needs_regime
    if shared := [key for key in (*_OF_THE_NETWORK, *switches) if key in keys]:
        raise InputError(f"policy.{shared[0]} is a key of the whole network. Leave it out here.")
    if policy.needs_regime and not usual.needs_regime:
        raise InputError(
            "policy: it needs the monitor's regime, and this network has none. Add "
            'regime = "local".'
        )
    if name == "conserve" and graph.directed:
        raise InputError("policy: conserve needs a graph that is not directed. Use credit.")
    return policy
