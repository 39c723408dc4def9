"""The course of a change, without I/O. It is handed the time, in seconds.

1. `prepare`: the nodes keep their rules, and take tokens over the new edges too.
2. `switch`: they run the new rules, and the monitor does. Then the population is on trial.
3. `keep`: they drop the old edges, and nodes that have left retire.
4. If nodes fail to confirm or the trial fails, `undo` and `restore` do the last two for the old.

Brokers retain each stage. It is over when all nodes that are online have confirmed it, and a broker
has it for each of the others.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from node_daemon.core.revisions import Revision
from srrw.deployment.applying.stages import Side, keepers, orders
from srrw.engines.monitor.headcount import LiveCount
from srrw.engines.monitor.roster import in_order
from srrw.errors import some

Stage = Literal["prepare", "switch", "keep", "undo", "restore"]

CONFIRM_S, GIVE_UP_S = 30.0, 600.0
WINDOW_STEPS, LEAST_SHARE = 100, 2 / 3


class View(NamedTuple):
    logins: Mapping[str, int]
    """By host, for the brokers that are connected. After a new login one may have lost all."""
    revisions: Mapping[str, int]
    """Of the nodes that are online."""
    tokens: LiveCount
    step_s: float
    """It is infinite until all tokens can have been heard of, so that no trial goes by unseen."""


class Trial:
    """New rules must keep the corridor after `steps`, or at some time before twice as many."""

    def __init__(self, steps: int, corridor: tuple[int, int], most: int) -> None:
        self.steps, self.elapsed = steps, 0.0
        self.is_over = self.was_blind = False
        self.failure: str | None = None
        self._corridor, self._most = corridor, most
        self._inside: dict[int, bool] = {}

    def observe(self, count: LiveCount, steps_passed: float) -> None:
        self.elapsed += steps_passed
        (low, high), step = self._corridor, int(self.elapsed)
        if count.exact is not None or count.at_least > high:
            self._inside[step] = low <= count.at_least <= high
        window = min(WINDOW_STEPS, self.steps // 2)
        recent = [self._inside[at] for at in range(step - window, step) if at in self._inside]
        if count.at_least > self._most:
            self.failure = f"the population rose to {count.at_least:,}, far above {[low, high]}"
        elif len(recent) < window / 2:
            self.is_over = self.was_blind = step >= 2 * self.steps
        elif step >= self.steps and sum(recent) >= LEAST_SHARE * len(recent):
            self.is_over = True
        elif step >= 2 * self.steps:
            self.failure = (
                f"the population did not come back to {[low, high]} within {step:,} steps, and is "
                f"{count.at_least:,}"
            )


class Rollout:
    def __init__(
        self,
        old: Side,
        new: Side,
        number: int,
        trial: Trial | None,
        now: float,
        *,
        only_prepares: bool = False,
    ) -> None:
        """Start with the revision `number`. Each stage takes the next."""
        self.is_over = False
        self.failure: str | None = None
        """Why the old rules are back."""
        self.unreached: list[str] = []
        """The nodes for which no broker has the last stage."""
        self.trial, self.number = trial, number - 1
        self._old, self._new, self._keepers = old, new, keepers(old, new)
        self._only_prepares, self._last_wake = only_prepares, now
        self._sent: dict[str, tuple[int, int]] = {}
        self._stored: dict[str, tuple[int, int]] = {}
        """Both have the login and the revision, by host."""
        self._begin("prepare", now)

    def orders_for(self, host: str) -> dict[str, Revision]:
        return {node: one for node, one in self._orders.items() if host in self._keepers[node]}

    def stored(self, host: str, login: int, number: int) -> None:
        """Note that a broker has confirmed the orders that were due for it."""
        self._stored[host] = max(self._stored.get(host, (0, 0)), (login, number))

    def give_up(self, reason: str, now: float) -> None:
        """Go back to the old rules, unless the new ones have been kept."""
        if self.stage in ("prepare", "switch") and not self._only_prepares:
            self.failure = reason
            self._begin("undo", now)

    def wake(self, view: View, now: float) -> list[str]:
        """Go on, and return the hosts whose brokers are now to get their orders."""
        passed, self._last_wake = now - self._last_wake, now
        if self.stage == "switch" and self._is_confirmed and self.trial:
            self._try(self.trial, view, passed / view.step_s, now)
        else:
            self._wait_for_nodes(view, now)
        wanted = {host: (login, self.number) for host, login in view.logins.items()}
        due = [host for host in wanted if self._sent.get(host) != wanted[host]]
        self._sent |= wanted
        return due

    def _begin(self, stage: Stage, now: float) -> None:
        self.stage, self.number, self._since, self._is_confirmed = (
            stage,
            self.number + 1,
            now,
            False,
        )
        sides = (self._new, self._old) if stage in ("switch", "keep") else (self._old, self._new)
        self._orders = orders(self.number, *sides, is_final=stage in ("keep", "restore"))

    def _try(self, trial: Trial, view: View, steps: float, now: float) -> None:
        trial.observe(view.tokens, steps)
        if trial.failure:
            self.give_up(trial.failure, now)
        elif trial.is_over:
            self._begin("keep", now)

    def _wait_for_nodes(self, view: View, now: float) -> None:
        logins, waited_s = view.logins, now - self._since
        keeping = {host for host in logins if self._stored.get(host) == (logins[host], self.number)}
        lagging = [node for node, number in view.revisions.items() if number < self.number]
        unreached = [
            node
            for node, hosts in self._keepers.items()
            if view.revisions.get(node, -1) < self.number and not hosts & keeping
        ]
        if self.stage in ("prepare", "switch") and not self._only_prepares:
            if not (lagging or unreached) and view.revisions:
                self._advance(now)
            elif waited_s > CONFIRM_S:
                names = in_order(lagging or unreached or self._keepers)
                why = "did not confirm" if lagging or not unreached else "have no broker in reach"
                self.give_up(f"the nodes {some(names)} {why} within {CONFIRM_S:g} s", now)
            return
        # A node has nothing to undo if none of its brokers has ever been sent anything.
        self.unreached = in_order(
            node for node in unreached if self._keepers[node] & self._sent.keys()
        )
        is_delivered = self._sent and not self.unreached and (not lagging or waited_s > CONFIRM_S)
        if is_delivered or waited_s > (CONFIRM_S if self._only_prepares else GIVE_UP_S):
            self._advance(now)

    def _advance(self, now: float) -> None:
        if self.stage in ("keep", "restore") or self._only_prepares:
            self.is_over = True
        elif self.stage == "switch" and self.trial:
            self._is_confirmed = True
        else:
            following: dict[Stage, Stage] = {
                "prepare": "switch",
                "switch": "keep",
                "undo": "restore",
            }
            self._begin(following[self.stage], now)
