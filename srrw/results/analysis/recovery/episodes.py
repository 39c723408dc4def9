"""What one fault did to a run, and what the faults of one name did together."""

from collections.abc import Iterable

from msgspec import Struct, field

from srrw.model.faults.kinds import Incident

GroupKey = str | Incident
"""The name of a group, or the fault that has none."""


class Episode(Struct, omit_defaults=True, gc=False):
    incident: Incident
    end: int | None
    """The incident's end, or for a shock in free mode the last step at which it took effect."""
    lost: int = 0
    lowest: int | None = None
    highest: int | None = None
    """These two and `settled_at` are of the whole group, and only its first fault has them."""
    recovered_at: int | None = None
    """The first step from `end` on at which the population was inside."""
    outside_until: int | None = None
    """After `end`, the population is known to have stayed outside the corridor until this step."""
    in_gap: bool = field(default=False, name="blind")
    """Whether the recovery ran into steps whose population is unknown."""
    settled_at: int | None = None

    def steps_until(self, step: int | None) -> int | None:
        return None if step is None or self.end is None else step - self.end


def grouped(episodes: Iterable[Episode]) -> dict[GroupKey, list[Episode]]:
    groups: dict[GroupKey, list[Episode]] = {}
    for episode in episodes:
        groups.setdefault(episode.incident.fault.name or episode.incident, []).append(episode)
    return groups


def as_one(group: list[Episode]) -> Episode:
    """Join a group into one episode, from its first fault's start and its last fault's end."""
    if len(group) == 1:
        return group[0]
    last = max(group, key=lambda one: (one.end is None, one.end or 0))
    # An injected fault may join a group that has settled already, and then has figures of its own.
    leaders = [one for one in group if one.lowest is not None]
    return Episode(
        group[0].incident,
        last.end,
        lost=sum(one.lost for one in group),
        lowest=min((one.lowest or 0 for one in leaders), default=None),
        highest=max((one.highest or 0 for one in leaders), default=None),
        recovered_at=last.recovered_at,
        outside_until=last.outside_until,
        in_gap=last.in_gap or any(one.in_gap for one in leaders[-1:]),
        settled_at=leaders[-1].settled_at if leaders else None,
    )
