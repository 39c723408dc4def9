"""`srrw inject`: one fault, into a network that is running."""

import asyncio
import secrets
import time

from node_daemon.core.clocks.ages import SlotClock
from node_daemon.core.messages import USUAL_OFFERS
from node_daemon.tasks import race
from srrw.engines.emulator.fault_runner import FaultRunner, handler_ms
from srrw.engines.emulator.operator_client import Listeners, OperatorClient
from srrw.errors import InputError, RunError
from srrw.model.faults import kinds
from srrw.model.faults.admission import Capabilities, admit_injected, no_processes
from srrw.model.faults.effects import check_offered
from srrw.model.faults.kinds import Fault, Incident
from srrw.model.faults.scheduler import FaultScheduler
from srrw.model.plan.certified_scenario import bare_spec
from srrw.model.scenario.model import Model
from srrw.results.runlog.network import Answer, Network, Request

ANSWER_PATIENCE_S = 15.0


async def inject(model: Model, network: Network, fault: Fault) -> Incident:
    """Inject a fault into a running network, and return it as it strikes.

    Only `srrw run` knows the step. Elsewhere `at` is 0.
    """
    number = kinds.FIRST_INJECTED + secrets.randbits(32)
    answers: asyncio.Queue[Answer] = asyncio.Queue()
    listeners: Listeners = {"answer": (Answer, answers.put_nowait)} if network.supervised else {}
    operator = OperatorClient(network, model.graph.names, listeners)
    if network.supervised:
        run = model.capabilities._replace(steps=None)
        fault = admit_injected(number, fault, model.graph, run).fault
        work = _ask(operator, Request(number, fault), answers)
    else:
        deployment = _deployment(model)
        incident = admit_injected(number, fault, model.graph, deployment)
        work = _carry_out(operator, model, deployment, incident)
    return await race(operator.brokers.run(wait_for_broker=False), work)


def _deployment(model: Model) -> Capabilities:
    if not model.scenario.slot_ms:
        raise InputError("in lockstep only `srrw run` can carry out a fault. Give a run's folder.")
    cap = bare_spec(model).max_population
    return Capabilities(
        None,
        model.scenario.slot_ms,
        cap,
        kills_broker=False,
        kills_monitor=False,
        split=no_processes,
        rogue_effect=model.rogue_effect,
    )


async def _ask(
    operator: OperatorClient, request: Request, answers: asyncio.Queue[Answer]
) -> Incident:
    await operator.brokers.connected.wait()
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


async def _carry_out(
    operator: OperatorClient, model: Model, deployment: Capabilities, incident: Incident
) -> Incident:
    await operator.call_roll()
    targets = kinds.nodes_of(incident.fault) or operator.online.keys()
    if not (present := [operator.online[node] for node in targets if node in operator.online]):
        raise RunError("no such node is online. Check the broker, the run's name and the nodes.")
    if not all(presence.allows_faults for presence in present):
        raise InputError(
            "the nodes' configs do not allow faults. Deploy again with --allow-faults."
        )
    offers = {node: one.offers or USUAL_OFFERS for node, one in operator.online.items()}
    check_offered(incident, model.graph, offers)
    clock = SlotClock(deployment.slot_ms, time.monotonic())  # The fault is due at once, at step 0.
    scheduler = FaultScheduler(
        model.graph, deployment, (), secrets.randbits(64), handler_ms=handler_ms(model)
    )
    runner = FaultRunner(scheduler, clock, operator)
    runner.inject(incident)
    await race(runner.run(), runner.injections_done.wait())
    await operator.leave()
    return incident
