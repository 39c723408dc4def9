"""A run's faults, in words, and which of them is behind a token's end."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence

from srrw.model.faults import adversary, kinds
from srrw.model.faults.kinds import Incident

MOST_NAMED = 6
Title = Callable[[str], str]


def listed(names: Sequence[str], most: int = MOST_NAMED) -> str:
    shown = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def fault_text(fault: kinds.Fault, title: Title = str, most: int = MOST_NAMED) -> str:
    """Say what a fault does, how hard, and where."""
    what = "silent trap" if kinds.is_silent(fault) else fault.kind.replace("_", " ")
    match fault:
        case kinds.Shock():
            return f"shock by {fault.by:+,}" if fault.level is None else f"shock to {fault.level:,}"
        case kinds.Outage():
            return f"{what} for {fault.down_ms:,g} ms"
        case kinds.Trap() | kinds.Drop() | kinds.Duplicate():
            what += f" of {fault.probability:g}"
        case kinds.Delay():
            what += (
                f" of {fault.delay_ms:,g}{f' ± {fault.jitter_ms:,g}' * bool(fault.jitter_ms)} ms"
            )
        case kinds.Clock():
            what += f" at the rate {fault.rate:g}"
        case kinds.Flood():
            what += f" of {fault.tokens_per_step:g}{' forged' * bool(fault.forged)} a step"
        case kinds.OtherPolicy():
            keys = (f"{key} {value}" for key, value in fault.policy.items() if key != "name")
            what += f" {', '.join([str(fault.policy.get('name', 'wac')), *keys]):.120}"
    return f"{what} {_place(fault, title, most)}".strip()


def _place(fault: kinds.Fault, title: Title, most: int) -> str:
    def named(noun: str, names: Sequence[str]) -> str:
        return f"{noun}{'s' * (len(names) > 1)} {listed(names, most)}"

    if isinstance(fault, kinds.OnLinks):
        dash = "→" if fault.one_way else "–"
        edges = [f"{title(str(u))}{dash}{title(str(v))}" for u, v in fault.edges or ()]
        return f"on {named('link', edges)}" if edges else "on all links"
    if isinstance(fault, kinds.OnHosts):
        return f"of {named('host', [*map(str, fault.hosts)])}" if fault.hosts else ""
    if not (nodes := [title(str(node)) for node in getattr(fault, "nodes", ())]):
        return ""
    word = "out of" if getattr(fault, "one_way", False) else "at"
    return f"{word} {named('node', nodes)}"


def steps_text(incident: Incident) -> str:
    at, end = incident.fault.at, incident.end
    if end is None:
        return f"from step {at:,} on"
    return f"at step {at:,}" if end <= at + 1 else f"in steps {at:,} to {end - 1:,}"


class Faults:
    """These are the faults that struck a run, counted from 1 in order of time."""

    def __init__(self, incidents: Sequence[Incident], *, is_free: bool) -> None:
        self.all = incidents
        self._by_number = {one.number: (place, one) for place, one in enumerate(incidents, start=1)}
        self._slack = 2 * is_free
        self._shocks = [one for one in incidents if isinstance(one.fault, kinds.Shock)]
        self._traps: dict[str, list[Incident]] = defaultdict(list)
        for one in incidents:
            for node in kinds.nodes_of(one.fault) if isinstance(one.fault, kinds.Trap) else ():
                self._traps[node].append(one)

    def place(self, number: int) -> int:
        return self._by_number[number][0] if number in self._by_number else 0

    def label(self, number: int) -> str:
        """Return the name by which a token's cause refers to this fault."""
        if number not in self._by_number:
            return "a fault that the log lacks"
        place, fault = self.place(number), self._by_number[number][1].fault
        what = f"the adversary's {fault.kind}" if number == adversary.NUMBER else fault.kind
        return f"{fault.name or what} at step {fault.at} (fault {place})"

    def trap_at(self, node: str, step: int) -> int | None:
        """Return the latest trap fault in force. In free mode a report may be a little off."""
        own = self._traps.get(node, [])
        for slack in (0, self._slack) if own else ():
            begun = bisect_right(own, step + slack, key=lambda one: one.fault.at)
            for one in map(own.__getitem__, range(begun - 1, -1, -1)):
                if one.end is None or step < one.end + slack:
                    return one.number
        return None

    def shock_by(self, step: int) -> int | None:
        begun = bisect_right(self._shocks, step + self._slack, key=lambda one: one.fault.at)
        return self._shocks[begun - 1].number if begun else None

    def crashed_by(self, number: int) -> frozenset[str]:
        return self._by_number[number][1].crashed if number in self._by_number else frozenset()
