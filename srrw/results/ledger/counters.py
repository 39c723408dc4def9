"""The counters of a run's ledger, in the order in which every view shows them.

The kernel's records, the blocks, the summary, the reports and the metrics all follow this table. A
new counter also needs its field in `StepTotals`, `Counts` and `Summary`, and its line in
`add_events`. A test checks for those.
"""

from typing import Literal, NamedTuple


class Counter(NamedTuple):
    name: str
    sign: Literal[1, 0, -1]
    """What it does to the population. It is 0 for a counter that is a part of another."""
    meaning: str
    is_rare: bool = True
    """Whether it is 0 in most steps, so that a simulated run's log has no column for it."""
    is_metric: bool = True
    part_of: str | None = None


COUNTERS = (
    Counter("initial", 1, "Tokens at the start.", is_metric=False),
    Counter("forks", 1, "Tokens made by forks, or created by idle nodes.", is_rare=False),
    Counter("creations", 0, "Tokens created by idle nodes.", part_of="forks"),
    Counter("regenerations", 1, "Tokens made by nodes that had no visit for their waiting time."),
    Counter("inserted", 1, "Tokens added by shocks, by floods, and by `srrw put`."),
    Counter("invented", 0, "Tokens that rogue nodes invented.", part_of="inserted"),
    Counter("copies", 1, "Tokens that a sender took back, and that had arrived all the same."),
    Counter("deaths", -1, "Tokens deleted by traps.", is_rare=False),
    Counter("terminations", -1, "Tokens ended by the policy.", is_rare=False),
    Counter("removed", -1, "Tokens removed by shocks, or refused by guards."),
    Counter("refused", 0, "Tokens refused by guards.", part_of="removed"),
    Counter(
        "lost_on_links", 0, "Tokens lost by the scenario's links.", is_rare=False, part_of="lost"
    ),
)
"""The other losses are not among them, since a step lists each with its cause."""

NAMES = (*(one.name for one in COUNTERS), "lost")
GAINS = tuple(one.name for one in COUNTERS if one.sign > 0)
ENDINGS = (*(one.name for one in COUNTERS if one.sign < 0), "lost")
RARE = tuple(one.name for one in COUNTERS if one.is_rare)
PARTS = {one.name: one.part_of for one in COUNTERS if one.part_of}
