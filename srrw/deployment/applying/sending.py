"""A change on real brokers: the thin layer between `Rollout` and the event loop."""

import asyncio
import contextlib
import math
import signal
import time
from collections.abc import Callable, Iterator

import msgspec
from msgspec.structs import replace

from node_daemon.core.messages import Revise
from node_daemon.core.revisions import seal_of
from node_daemon.core.wire import MAX_MESSAGE_BYTES, Wire
from node_daemon.mqtt.client import Outgoing
from node_daemon.tasks import race
from srrw.deployment.applying.change import Change
from srrw.deployment.applying.rollout import Rollout, Trial, View
from srrw.deployment.rights import identity_of

_MONITOR_S = 3.0


class Sending:
    def __init__(
        self, change: Change, number: int, trial: Trial | None, *, only_prepares: bool
    ) -> None:
        self.survey = change.survey()
        self.rollout = Rollout(
            change.old.side,
            change.new.side,
            number,
            trial,
            time.monotonic(),
            only_prepares=only_prepares,
        )
        self._change, self._wire = change, Wire(change.network.broker)
        self._terms_number = 0
        self._confirming: set[asyncio.Task[None]] = set()

    @property
    def has_monitor_followed(self) -> bool:
        return bool(self.survey.sign and self.survey.sign.revision >= self._terms_number)

    async def run(self, progress: Callable[[Rollout, View], None]) -> None:
        async def roll_out() -> None:
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, self._interrupt, number)
            monitor = self.survey.monitor
            await race(
                self._keep_going(progress),
                monitor.keep_calling_roll(),
                monitor.keep_clearing_doubts(),
            )

        await self.survey.take(then=roll_out)

    def _interrupt(self, number: signal.Signals) -> None:
        asyncio.get_running_loop().remove_signal_handler(number)  # A second one ends the command.
        self.rollout.give_up("it was interrupted", time.monotonic())

    async def _keep_going(self, progress: Callable[[Rollout, View], None]) -> None:
        rollout = self.rollout
        while not rollout.is_over:
            for host in rollout.wake(view := self._view(), time.monotonic()):
                for message in self._messages(host):
                    self.survey.monitor.brokers.by_host[host].publish_now(message)
                task = asyncio.create_task(self._confirm(host, view.logins[host], rollout.number))
                self._confirming.add(task)
                task.add_done_callback(self._confirming.discard)
            progress(rollout, view)
            await asyncio.sleep(min(0.05, view.step_s / 2))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_MONITOR_S):
                while self.survey.sign and not self.has_monitor_followed:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)

    async def _confirm(self, host: str, login: int, number: int) -> None:
        await self.survey.monitor.brokers.by_host[host].flush()
        self.rollout.stored(host, login, number)

    def _view(self) -> View:
        survey, now = self.survey, time.monotonic()
        listener, brokers = survey.monitor.listener, survey.monitor.brokers.by_host.items()
        hidden = listener.hidden_nodes(now)
        online = ((node, one) for node, one in survey.roster.online.items() if node not in hidden)
        has_found_all = listener.slot(now) > survey.ledger.gap_tracker.first_gap_end
        return View(
            {host: one.logins for host, one in brokers if one.connected.is_set()},
            {node: one.revision or 0 for node, one in online},
            listener.live_count(now),
            survey.ledger.pace * survey.spec.slot_s if has_found_all else math.inf,
        )

    def _messages(self, host: str) -> Iterator[Outgoing]:
        """Yield what a broker is to retain. The monitor must hear before any node answers."""
        change, rollout, wire = self._change, self.rollout, self._wire
        if rollout.stage in ("switch", "undo"):
            self._terms_number = rollout.number
        if rollout.stage != "prepare" and change.network.monitored:
            rules = change.old if rollout.failure else change.new
            terms = wire.encode(replace(rules.terms, revision=self._terms_number).packed())
            if len(terms) <= MAX_MESSAGE_BYTES:
                yield Outgoing(wire.topic("terms"), terms, qos=1, retain=True)
        for node, revision in rollout.orders_for(host).items():
            text, seal = msgspec.json.encode(revision), ""
            key = change.new.folder / "authority" / f"{identity_of(node)}.key"
            if change.network.hosts and key.exists():
                seal = seal_of(text, key.read_bytes())
            body = wire.encode(Revise(msgspec.Raw(text), seal))
            yield Outgoing(wire.topic("command", node), body, qos=1, retain=True)
