"""Which nodes are online, and with which rules, without I/O.

1. A node is online from its presence or a report, until its will or its goodbye.
2. A will is lost if the broker is down when the node dies, and a broker that persists then keeps
   the old presence. So a node that does not answer a roll call counts as offline.
3. That holds only if calls get through: access rules may drop them without a word. It never holds
   for daemons from before the roll call, which give no version.
"""

from collections.abc import Callable, Collection, Iterable

from node_daemon.config import MAX_NAME_CHARACTERS
from node_daemon.core.messages import Presence, RollCall

ANSWERS_PER_S = 1000
MAX_STRANGERS = 1000

_REPORTED = Presence(online=True, boot="")


class Roster:
    def __init__(
        self,
        nodes: Iterable[str],
        digest_of: Callable[[str], str] | None = None,
        code: str | None = None,
    ) -> None:
        """Start with no node online. `digest_of` and `code` give the digests to expect."""
        self.nodes = frozenset(nodes)
        self.online: dict[str, Presence] = {}
        self.latest: dict[str, Presence] = {}
        """Each node's latest presence, even if it is offline."""
        self.with_other_rules: set[str] = set()
        self.with_unknown_rules: set[str] = set()
        """Both hold online nodes only."""
        self.first_handler_error: str | None = None
        self.unanswered: set[str] = set()
        self.strangers: set[str] = set()
        """The names that are in no graph of ours, and have spoken since the latest call."""
        self._digest_of, self._code = digest_of, code
        self._silent_boots: dict[str, str] = {}
        """The boot of each node that missed a call. The broker will offer its presence again."""
        self._call_came_back = self._someone_answered = self._someone_reported = False

    @property
    def missing(self) -> list[str]:
        return in_order(self.nodes - self.online.keys())

    @property
    def silent(self) -> Collection[str]:
        """Return the nodes that the broker takes to be online, and that have missed a call."""
        return self._silent_boots.keys()

    def hear_stranger(self, name: str, *, online: bool) -> None:
        if not online:
            self.strangers.discard(name)
        elif len(self.strangers) < MAX_STRANGERS and len(name) <= MAX_NAME_CHARACTERS:
            self.strangers.add(name)

    def hear_presence(self, node: str, presence: Presence, *, retained: bool) -> None:
        self.first_handler_error = self.first_handler_error or presence.handler_error
        known = self.online.get(node)
        if not presence.online and known and known.boot not in ("", presence.boot):
            return  # The will of an earlier boot may come after a restart.
        if retained and presence.online and self._silent_boots.get(node) == presence.boot:
            return
        self.forget([node])
        self.latest[node] = presence
        self._silent_boots.pop(node, None)
        if presence.online:
            self._admit(node, presence)
            self._someone_answered |= not retained and presence.version is not None
            if retained and presence.version:
                self.unanswered.add(node)

    def hear_report(self, node: str) -> None:
        if node not in self.online:  # A NATS cluster can miss a presence as we subscribe.
            self._admit(node, self.latest.get(node, _REPORTED))
        elif node in self.unanswered:
            self.unanswered.remove(node)
            self._someone_reported = True

    def forget(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self.online.pop(node, None)
            for group in (self.with_other_rules, self.with_unknown_rules, self.unanswered):
                group.discard(node)

    def stop_checking_rules(self) -> None:
        self._digest_of = None

    def open_call(self) -> RollCall:
        self.unanswered = {node for node, presence in self.online.items() if presence.version}
        self._call_came_back = self._someone_answered = self._someone_reported = False
        self.strangers.clear()
        return RollCall(len(self.nodes) / ANSWERS_PER_S)

    def hear_call(self) -> None:
        self._call_came_back = True

    def close_call(self) -> None:
        if self._call_came_back and (self._someone_answered or not self._someone_reported):
            self._silent_boots |= {node: self.online[node].boot for node in self.unanswered}
            self.forget(list(self.unanswered))
        self.unanswered.clear()

    def _admit(self, node: str, presence: Presence) -> None:
        self.online[node] = presence
        self._silent_boots.pop(node, None)
        if self._digest_of is None or presence is _REPORTED:
            return
        if presence.rules is None:
            self.with_unknown_rules.add(node)
        elif presence.rules != self._digest_of(node) or self._code not in (None, presence.code):
            self.with_other_rules.add(node)


def in_order(names: Iterable[str]) -> list[str]:
    """Sort names by length and then by alphabet, so that numbers come in numerical order."""
    return sorted(names, key=lambda name: (len(name), name))
