"""`srrw run`: starts the brokers and the nodes, runs the scenario, and stops them all again."""

import asyncio
import contextlib
import math
import secrets
import threading
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from broker_config import local
from node_daemon.config import BrokerAccess
from node_daemon.core.messages import MAX_TOKENS
from node_daemon.errors import BrokerError, ConfigError
from node_daemon.mqtt.endpoint import credentials, endpoints
from node_daemon.runtime.host import SPARE_FILES, allow_open_files
from node_daemon.tasks import race
from srrw.engines.emulator.context import EmulationContext
from srrw.engines.emulator.free import FreeRun
from srrw.engines.emulator.lockstep import LockstepRun
from srrw.engines.emulator.message_size import check_message_size
from srrw.engines.emulator.operator_client import ARRIVAL_PATIENCE_S, OperatorClient
from srrw.engines.emulator.processes.children import Children
from srrw.engines.emulator.processes.foreign import Foreign, check_offers, offers_of
from srrw.engines.emulator.processes.workers import NodeProcesses, default_processes, place
from srrw.engines.emulator.wiring import OwnBrokers, cuts_of, routes
from srrw.engines.monitor.progress import Progress, no_progress
from srrw.engines.monitor.roster import in_order
from srrw.errors import InputError, RunError, some
from srrw.model.faults.kinds import Pause
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import check_sendable, import_user_code, search_path
from srrw.model.scenario.model import Model
from srrw.results.runlog import records
from srrw.results.runlog.dates import now
from srrw.results.runlog.kept import open_offers
from srrw.results.runlog.log import EventLog
from srrw.results.runlog.network import NETWORK_NAME, Network, write_network
from srrw.results.runlog.opening import open_run

MAX_NODES, MAX_HOSTS = 10_000, 100

# Long, or the broker would disconnect a paused process and drop the tokens sent to it.
_KEEPALIVE_S = 3600
_SHARED_KEEPALIVE_S = 60


@dataclass(frozen=True)
class Setup:
    broker: str | BrokerAccess | None = None
    """A kind of broker to start, or how to reach the user's own."""
    processes: int | None = None
    step_s: float = 0.0
    """In lockstep, a pause after each step, for people to watch."""
    companion: Callable[[Network, Path], Coroutine[Any, Any, None]] | None = None
    """A task, such as the live page, that runs until the network stops."""
    foreign: Foreign | None = None


def check_emulable(model: Model, setup: Setup) -> None:
    """Make the checks that need no certificate, so that bad input is refused early."""
    import_user_code(model)
    check_sendable(model, "`srrw simulate` takes it as it is.")
    nodes = len(model.graph.names)
    if nodes > MAX_NODES:
        raise InputError(
            f"{model.name}: graph: {nodes:,} nodes are more than the {MAX_NODES:,} that one "
            "machine emulates. Use `srrw simulate`."
        )
    _check_hosts(model, setup)
    model.check_faults(kills_broker=not isinstance(setup.broker, BrokerAccess))
    try:
        if not isinstance(setup.broker, BrokerAccess):
            local.choose(setup.broker)
            return
        endpoints(setup.broker)
        credentials(setup.broker)
    except (ConfigError, local.NotInstalledError) as error:
        raise InputError(str(error)) from None


def _check_hosts(model: Model, setup: Setup) -> None:
    if model.scenario.network is None:
        return
    if not model.scenario.slot_ms:
        problem = 'in lockstep the monitor is a centre. Set timing.mode = "free", or leave it out.'
    elif len(model.hosts.nodes) > MAX_HOSTS:
        problem = f"one machine emulates at most {MAX_HOSTS} hosts. Use `srrw simulate`."
    elif isinstance(setup.broker, BrokerAccess) and not model.hosts.has_one_broker:
        problem = 'brokers = "per-host" starts a broker for each host. Leave out --broker.'
    else:
        return
    raise InputError(f"{model.name}: network: {problem}")


async def emulate(
    certified: CertifiedScenario,
    out: Path | None,
    setup: Setup,
    stop: threading.Event,
    progress: Progress = no_progress,
) -> Path:
    """Write the folder's scenario and event log, and return the folder.

    If the broker cannot be reached, it raises and leaves no folder. Later failures go in the log.
    """
    check_emulable(certified.model, setup)
    if certified.spec.max_population > MAX_TOKENS:
        raise InputError(
            f"{certified.model.name}: tokens.max_population: an emulation holds at most "
            f"{MAX_TOKENS:,} tokens. Lower it, or use `srrw simulate`."
        )
    alone = setup.foreign.nodes if setup.foreign else ()
    groups = place(certified, setup.processes or default_processes(), alone)
    # A broker of our own inherits the limit, and has a connection for each node and each group.
    connections = len(routes(certified.model)) + 3 * len(certified.model.hosts.with_brokers)
    if isinstance(setup.broker, BrokerAccess):
        connections = max(map(len, groups))
    elif cuts_of(certified.model):
        connections *= 3  # A relay has both ends of each, and listens.
    try:
        allow_open_files(
            connections + len(groups) + 2 * SPARE_FILES, len(certified.model.graph.names)
        )
    except ConfigError as error:
        raise InputError(str(error)) from None
    async with contextlib.AsyncExitStack() as stack:
        children = stack.enter_context(Children(search_path(certified.model)))
        brokers = None
        try:
            if isinstance(access := setup.broker, BrokerAccess):
                access = replace(access, keepalive_s=_keepalive_s(certified)).relative_to(Path())
                await check_message_size(access, certified.model)
            else:
                await (brokers := OwnBrokers(certified.model, children)).start(access, stack)
                url = brokers.url(certified.model.hosts.first)
                access = BrokerAccess((url,), new_run_name(), keepalive_s=_KEEPALIVE_S)
            access = replace(access, batching=True)
            workers = NodeProcesses(certified, groups, access, children, brokers, setup.foreign)
            context = EmulationContext(certified, access, children, brokers, workers, progress)
            run = FreeRun(context) if certified.spec.slot_ms else LockstepRun(context, setup.step_s)
            await race(
                run.operator.brokers.run(wait_for_broker=False),
                _perform(run, context, setup, out, stop),
            )
        except (BrokerError, local.StartError) as error:
            raise RunError(str(error)) from None
        return context.folder


def _keepalive_s(certified: CertifiedScenario) -> int:
    """Return the keep-alive time to use on the user's broker.

    It is an ordinary one, unless the scenario pauses nodes for longer.
    """
    pauses = [one.fault for one in certified.model.incidents() if isinstance(one.fault, Pause)]
    longest_s = max((one.steps or math.inf for one in pauses), default=0) * certified.spec.slot_s
    return math.ceil(min(max(_SHARED_KEEPALIVE_S, longest_s), _KEEPALIVE_S))


def new_run_name() -> str:
    """Return a random name for a run, so that two runs can share a broker."""
    return secrets.token_hex(6)


async def _refuse_names_in_use(operator: OperatorClient) -> None:
    """Raise if a node of the run is online already. A daemon of its name would push it off."""
    await operator.brokers.fetch_presences(lambda: operator.roster.missing)
    if operator.online:  # The broker may only have kept a presence.
        await operator.call_roll()
    if names := in_order(operator.online):
        raise InputError(
            f"the run {operator.network.broker.run!r} has nodes online already: {some(names)}. "
            "Stop them, or give another --run."
        )


async def _start_foreign(context: EmulationContext, operator: OperatorClient) -> None:
    """Start the user's programs, and raise `InputError` unless all come up and can take part."""
    workers, nodes = context.workers, context.workers.foreign_nodes
    for node in nodes:
        workers.start((node,))

    async def arrival() -> None:
        try:
            await operator.arrival_of(nodes)
        except RunError:
            late = next(node for node in nodes if node not in operator.online)
            raise RunError(
                f"your program for node {late!r} published no valid online presence within "
                f"{ARRIVAL_PATIENCE_S:g} s. `srrw conform` says more. {workers.last_lines(late)}"
            ) from None

    try:
        await race(arrival(), context.children.watch())
    except RunError as error:
        raise InputError(str(error)) from None
    context.offers = offers_of({node: operator.roster.latest[node] for node in nodes})
    check_offers(context.certified.model, context.offers)


async def _until_set(stop: threading.Event) -> None:
    while not stop.is_set():  # noqa: ASYNC110  (a signal handler or another thread sets it)
        await asyncio.sleep(0.05)


async def _perform(
    run: FreeRun | LockstepRun,
    context: EmulationContext,
    setup: Setup,
    out: Path | None,
    stop: threading.Event,
) -> None:
    certified, operator = context.certified, run.operator
    await operator.brokers.connected.wait()
    if context.brokers is None:
        await _refuse_names_in_use(operator)
    if setup.foreign:
        await race(_start_foreign(context, operator), _until_set(stop))
    folder = context.folder = open_run(out, certified, "emulator")
    if certified.model.keeps_payloads:
        context.workers.keep_folder = open_offers(folder)
    end = records.End("finished", 0.0, processes=len(context.workers.groups))
    end.foreign = list(context.workers.foreign_nodes)
    end.broker = context.brokers.kind if context.brokers else context.access.urls[0]

    network = replace(context.network, broker=replace(context.access, batching=False))

    async def play() -> None:
        write_network(folder, network)
        for group in context.workers.groups:
            if not context.workers.is_running(group):
                context.workers.start(group)
        await operator.arrival_of(certified.model.graph.names)
        await run.run()

    def is_planned() -> bool:
        return bool(context.brokers and context.brokers.are_disturbed)

    async def interruption() -> None:
        await _until_set(stop)
        end.ending = "interrupted"

    try:
        beside = [setup.companion(network, folder)] if setup.companion else []
        beside += [context.children.watch(), operator.watch_broker(is_planned)]
        await race(play(), interruption(), *beside)
    except (RunError, local.StartError) as error:
        end.ending, end.detail = "failed", str(error)
    end.seconds = time.monotonic() - context.started_s if context.started_s else 0.0
    if certified.spec.slot_ms:
        end.seconds = min(end.seconds, certified.spec.steps * certified.spec.slot_s)
    (folder / NETWORK_NAME).unlink(missing_ok=True)
    await context.workers.stop()
    if context.workers.keep_folder:
        end.missing_payloads = run.keep_payloads()
    await operator.leave(clear_presence=context.brokers is None)
    context.children.save_logs(folder / "nodes.log")
    end.handler_error = operator.roster.first_handler_error
    end.traffic = [*operator.traffic_totals.latest.values(), operator.traffic]
    end.date = now()
    with EventLog(folder) as log:
        log.write(end)
