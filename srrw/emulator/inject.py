"""`srrw inject`: one fault, into a network that is running."""

import asyncio
import secrets
import time

from node_daemon.runtime.tasks import race
from srrw.emulator.commands import Commander
from srrw.emulator.operator_client import Listeners, OperatorClient
from srrw.errors import InputError, RunError
from srrw.faults import kinds
from srrw.faults.kinds import Fault, Incident, incident
from srrw.faults.schedule import check_fault
from srrw.runlog.network import Answer, Network, Request
from srrw.scenario.model import Model

ANSWER_PATIENCE_S = 15.0
_ROLL_CALL_S = 0.5

DEPLOYED_CRASH_NOTE = (
    "an injected crash made the nodes drop their connections and their state; no process was killed"
)


async def inject(model: Model, network: Network, fault: Fault) -> Incident:
    """Returns the fault as it strikes. Only `srrw run` knows the step; elsewhere `at` is 0."""
    fault = check_fault(fault, model.scenario, model.graph)
    number = (1 << 32) + secrets.randbits(32)  # Beyond those of any scenario's own faults.
    answers: asyncio.Queue[Answer] = asyncio.Queue()
    listeners: Listeners = {"answer": (Answer, answers.put_nowait)} if network.supervised else {}
    operator = OperatorClient(network.broker, model.graph.names, listeners)

    async def act() -> Incident:
        await operator.connection.connected.wait()
        if network.supervised:
            return await _ask(operator, Request(number, fault), answers)
        return await _command(operator, model, incident(number, fault, model.scenario.slot_ms))

    return await race(operator.connection.run(wait_for_broker=False), act())


async def _ask(
    operator: OperatorClient, request: Request, answers: asyncio.Queue[Answer]
) -> Incident:
    operator.publish(request, "inject", qos=1)
    try:
        async with asyncio.timeout(ANSWER_PATIENCE_S):
            while (answer := await answers.get()).number != request.number:
                pass
    except TimeoutError:
        raise RunError("the run did not answer. Check that it is still going.") from None
    if answer.incident is None:
        raise InputError(f"the run refused the fault: {answer.refusal}")
    return answer.incident


async def _command(operator: OperatorClient, model: Model, struck: Incident) -> Incident:
    fault, slot_ms = struck.fault, model.scenario.slot_ms
    if slot_ms is None or isinstance(fault, kinds.Pause | kinds.Outage):
        raise InputError(
            f"only `srrw run` can carry out this {fault.kind}, as it takes a signal or the step. "
            "Give a run's folder, or send the signal on the host."
        )
    commander = Commander(operator, model.graph, slot_ms)
    await asyncio.sleep(_ROLL_CALL_S)
    targets = kinds.nodes_of(fault) or operator.online.keys()
    if not targets or not (
        present := [operator.online[n] for n in targets if n in operator.online]
    ):
        raise RunError("no such node is online. Check the broker, the run's name and the nodes.")
    if not all(presence.allows_faults for presence in present):
        raise InputError(
            "the nodes' configs do not allow faults. Deploy again with --allow-faults."
        )
    note = DEPLOYED_CRASH_NOTE if isinstance(fault, kinds.Crash) else None
    alive = (
        await commander.census(time.monotonic() + commander.census_s)
        if fault.kind == "shock"
        else []
    )
    operator.publish(Request(struck.number, fault, note), "fault", qos=1)
    match fault:
        case kinds.Shock():
            commander.shock(alive, fault.to)
        case kinds.Crash():
            commander.drop_out(set(targets), fault.steps)
        case _:
            commander.impose(struck)
    await operator.leave()
    return struck
