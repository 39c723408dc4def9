"""Help in writing a scenario: a commented one to start from, and a schema for editors."""

from typing import Any

import msgspec

from srrw.model.scenario.policies import BUILT_IN
from srrw.model.scenario.schema import Scenario

STARTER = """\
# A scenario for srrw. Only [graph] and [policy] are required.
# Try `srrw certify`, `srrw simulate` and `srrw run` on this file.

seed = 1
steps = 1000
# warmup = 200            # steps left out of the statistics; default: until the corridor is reached

[graph]                   # one of generator, file and edges
generator = "modular52"   # or networkx's, with arguments: "random_regular", d = 8, n = 100
# file = "net.gml"        # relative to this file; `srrw graph net.gml` shows how it is read
# edges = [[1, 2], [2, 3, 4.0]]   # a third value is a weight
# weight = "capacity"     # a file's edges are unweighted unless this names an attribute or column
# component = "largest"   # otherwise a disconnected graph is refused
laziness = 0.5            # the chance that a token stays where it is

[traps]                   # node = the chance that it deletes a visitor; a node's label will do too
51 = 0.5
52 = 0.5

# [links]                 # a number, a column of the graph's file, or a pair for the two directions
# loss = 0.01             # the chance that a move fails

[tokens]
initial = 1
# start = 1               # default: the first node that is not a trap
regenerate = true         # a new token after extinction
# handover = "confirmed"  # a move that fails becomes a stay; by default it loses the token

[policy]                  # `srrw design` finds one for the corridor that you want
name = "wac"              # or credit, hysteresis and others; your own is "module:name"
fork_age = 12             # a node that has waited this many steps forks its visitor
fork_probability = 0.25   # or by age, as [from age, probability] pairs: [[12, 0.1], [30, 0.25]]
# guard = true            # each node limits what a link may bring
# nodes.49.fork_age = 4   # any of the policy's keys, for one node

[corridor]                # one of: coverage; low and high; viability_margin and safety_margin
coverage = 0.99           # the central interval with this share of the steps

[timing]
mode = "lockstep"         # or "free", where no one conducts
# slot_ms = 50            # the shortest that a step takes in free mode
# latency_ms = 80         # of the network that `srrw simulate` gives free mode

# [network]               # in free mode
# hosts = 5               # or a table of each host's nodes
# brokers = "per-host"    # by default there is one, on the first host

[expect]
in_corridor = 0.8         # the least share of steps inside, outside recoveries
# share_inside = 0.9      # the same of all steps; by default 2/3
# recover_within_steps = 400   # default: five times the forecast's mean time to return

# [[faults]]
# at = 500
# kind = "shock"
# to = 2

# [adversary]             # traps that nobody named, on top of [traps]
# traps = 1
# probability = 0.3

# [stress]                # the faults that `srrw stress` may try
# kinds = ["crash", "trap"]
# max_faults = 2
"""


def json_schema() -> dict[str, Any]:
    """Return the JSON schema of a scenario file as users write it.

    There, the arguments of a generator, a policy or a handler stand inline.
    """
    schema = msgspec.json.decode(msgspec.json.encode(msgspec.json.schema(Scenario)))
    tables = schema["$defs"]
    for name in ("GraphKeys", "CustomPolicyKeys", "PayloadKeys"):
        del tables[name]["properties"]["arguments"]
    for name in ("CustomPolicyKeys", "PayloadKeys"):
        del tables[name]["additionalProperties"]
    graph = tables["GraphKeys"]
    del graph["properties"]["links"]
    graph |= {
        "if": {"not": {"required": ["generator"]}},
        "then": {"propertyNames": {"enum": list(graph["properties"])}},
    }
    del graph["additionalProperties"], tables["CustomPolicyKeys"]["properties"]["reference"]
    tables["CustomPolicyKeys"]["properties"]["name"] = {
        "type": "string",
        "not": {"enum": list(BUILT_IN)},
    }
    tables["CustomPolicyKeys"]["required"] = ["name"]
    tables["WacPolicyKeys"]["required"] = []
    tables["Scenario"]["properties"]["policy"].pop("discriminator")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
