"""Running all checks, a few at a time, each on a boot of its own."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Literal

from msgspec import Struct

from broker_config import local
from node_daemon.config import BrokerAccess
from node_daemon.errors import BrokerError
from node_daemon.mqtt.connection import Connection
from node_daemon.tasks import race
from srrw.engines.conformance import connecting, options, paying, visiting
from srrw.engines.conformance.rules import PAGE, RULES, AbsentError, ViolationError
from srrw.engines.conformance.trial import Bench
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.processes.programs import NodeCommand
from srrw.errors import InputError, RunError, suggest

POLICIES = ("wac", "credit")
BASIC_CHECKS, AT_ONCE, DEADLINE_S = 2, 4, 105.0

Status = Literal["passed", "failed", "absent", "not checked"]

CHECKS: dict[str, Callable[[Bench], Awaitable[None]]] = {
    "session": connecting.session,
    "topics": connecting.topics,
    "credit": paying.credit,
    "odds": visiting.odds,
    "faults": options.faults,
    "reconnect": connecting.reconnect,
    "ages": visiting.ages,
    "neighbours": visiting.neighbours,
    "traps": visiting.traps,
    "holds": visiting.holds,
    "regeneration": visiting.regeneration,
    "notes": visiting.notes,
    "payloads": visiting.payloads,
    "begin": connecting.begin,
    "restart": connecting.restart,
    "duplicates": connecting.duplicates,
    "garbage": connecting.garbage,
    "senders": options.senders,
    "large payloads": options.large_payloads,
    "pace": options.pace,
    "stalls": options.stalls,
    "receipts": options.receipts,
    "roll call": options.roll_call,
    "guard": options.guard,
    "walks": options.walks,
}
"""By the rule that each is chiefly for, basic and slow ones first. Other rules hold in all."""

_NEEDS = {"odds": "wac", "notes": "wac", "credit": "credit"}
_TIMED = ("ages", "holds", "regeneration", "credit")
"""A node that the machine has stalled may rightly differ in these, so it gets three tries."""


class Finding(Struct, frozen=True):
    rule: str
    status: Status
    text: str
    place: str
    problem: str | None = None
    messages: list[str] = []


class Conformance(Struct, frozen=True):
    conforms: bool
    policies: list[str]
    seconds: float
    rules: list[Finding]


def policies_of(names: Sequence[str]) -> list[str]:
    """Return the policies that these options name, or all if there are none."""
    named = [one.strip() for name in names for one in name.split(",")]
    for name in (name for name in named if name not in POLICIES):
        raise InputError(f"--policy: the protocol has no {name!r}. {suggest(name, POLICIES)}")
    return [name for name in POLICIES if name in named or not named]


async def conform(
    command: NodeCommand,
    policies: Sequence[str] = POLICIES,
    broker_kind: str | None = None,
    only: Collection[str] = CHECKS,
) -> Conformance:
    """Check the program on a broker of our own, and return what became of each rule."""
    suite = _Suite([one for one in CHECKS if one in only and _NEEDS.get(one) in (None, *policies)])
    started = time.monotonic()
    with Children() as children, contextlib.ExitStack() as stack:
        try:
            broker = await local.start(broker_kind, children.scratch, children.process_group)
            stack.callback(broker.kill)
            access = BrokerAccess((broker.url,), secrets.token_hex(4), batching=True)
            connection = Connection(access, "conform", [], lambda message: None, quiet=True)
            bench = Bench(command, policies, children, broker.port, connection)
            await race(connection.run(), suite.run(bench), asyncio.sleep(DEADLINE_S))
        except local.NotInstalledError as error:
            raise InputError(str(error)) from None
        except (BrokerError, local.StartError) as error:
            raise RunError(str(error)) from None
    findings = suite.findings()
    conforms = all(one.status != "failed" for one in findings)
    return Conformance(conforms, [*policies], round(time.monotonic() - started, 1), findings)


class _Suite:
    def __init__(self, checks: list[str]) -> None:
        self._waiting, self._unfinished = iter(checks), dict.fromkeys(checks)
        self._statuses: dict[str, Status] = {}
        self._violations: dict[str, ViolationError] = {}

    async def run(self, bench: Bench) -> None:
        async def work() -> None:
            for name in self._waiting:
                await self._check(name, bench)

        await bench.connection.connected.wait()
        for name in itertools.islice(self._waiting, BASIC_CHECKS):
            await self._check(name, bench)
            if self._violations.keys() - {"session"}:
                return
        await asyncio.gather(*(work() for _ in range(AT_ONCE)))

    async def _check(self, name: str, bench: Bench) -> None:
        for tries_left in (2, 1, 0):
            try:
                await CHECKS[name](bench)
                self._statuses[name] = "passed"
            except AbsentError:
                self._statuses[name] = "absent"
            except ViolationError as violation:
                if tries_left and violation.rule in _TIMED:
                    continue
                self._violations.setdefault(violation.rule, violation)
            break
        del self._unfinished[name]

    def findings(self) -> list[Finding]:
        if self._unfinished and not self._violations:
            problem = f"it is too slow: the checks were not over after {DEADLINE_S:g} s"
            self._violations["start"] = ViolationError("start", problem)
        has_run = bool(self._statuses.keys() - {"session"})
        findings = []
        for name, (text, heading) in RULES.items():
            usual: Status = "passed" if name not in CHECKS and has_run else "not checked"
            place, status = f"{PAGE}#{heading}", self._statuses.get(name, usual)
            if violation := self._violations.get(name):
                shown = [*map(str, violation.messages)]
                findings.append(Finding(name, "failed", text, place, violation.problem, shown))
            else:
                findings.append(Finding(name, status, text, place))
        return findings
