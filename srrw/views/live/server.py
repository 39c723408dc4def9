"""The live page's server. It listens on loopback, and sending a fault needs its secret token."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

import msgspec
from aiohttp import web
from msgspec.structs import replace

from node_daemon.core.messages import Done, Report, Tick
from node_daemon.errors import DECODE_ERRORS, BrokerError
from node_daemon.tasks import race
from srrw.engines.emulator.inject import inject
from srrw.engines.emulator.operator_client import Listeners, OperatorClient
from srrw.engines.monitor.roll_call import clear_doubts
from srrw.errors import InputError, RunError
from srrw.model.faults.kinds import Fault
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.convert import convert
from srrw.results.runlog.network import Answer, Network, Request
from srrw.views.live.state import LiveState
from srrw.views.report.layout import positions

FRAME_S = 0.1
ROLL_CALL_EVERY_S = 20.0
MAX_VIEWERS = 32
MAX_EDGES_DRAWN = 20_000

_STATIC = Path(__file__).parent / "static"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class LivePage:
    def __init__(self, certified: CertifiedScenario, network: Network) -> None:
        self._certified, self._network = certified, network
        self._token = secrets.token_urlsafe(24)
        self._state = state = LiveState(certified)
        listeners: Listeners = {
            "tick/+": (Tick, state.take_tick),
            "done/+": (Done, state.take_done),
            "answer": (Answer, self._take_answer),
        }
        if certified.spec.slot_ms:
            listeners = {
                "report/+": (Report, state.take_report),
                "fault": (Request, self._take_fault),
            }
        self._operator = OperatorClient(network, certified.model.graph.names, listeners)
        self._operator.on_presence = state.take_presence
        self._graph = self._describe_graph()
        self._frame = b""
        self._viewers = 0
        self._acting = asyncio.Lock()

    async def serve(self, port: int, announce: Callable[[str], None]) -> NoReturn:
        app = web.Application(middlewares=[self._guard], client_max_size=1 << 16)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", _index)
        app.router.add_get("/graph", self._get_graph)
        app.router.add_get("/frames", self._stream)
        app.router.add_post("/fault", self._act)
        app.router.add_static("/static", _STATIC)
        runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.1, handler_cancellation=True
        )
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, "127.0.0.1", port).start()
            except OSError:
                raise RunError(f"cannot listen on port {port}. Pick another with --port") from None
            # A fragment never leaves the browser, so the token stays out of logs and referrers.
            announce(f"http://127.0.0.1:{runner.addresses[0][1]}/#{self._token}")
            tasks = [] if self._network.supervised else [self._keep_calling_roll()]
            if count := self._state.headcount:
                operator = self._operator
                tasks.append(clear_doubts(operator.brokers, operator.wire, operator.roster, count))
            await race(self._operator.brokers.run(wait_for_broker=False), self._draw(), *tasks)
        finally:
            await runner.cleanup()

    async def _keep_calling_roll(self) -> NoReturn:
        while True:
            await self._operator.call_roll()
            await asyncio.sleep(ROLL_CALL_EVERY_S)

    async def _draw(self) -> NoReturn:
        while True:
            brokers, roster = self._operator.brokers, self._operator.roster
            online = roster.online if brokers.connected.is_set() else {}
            hidden = brokers.unconnected_nodes if brokers.connected.is_set() else roster.nodes
            frame = msgspec.structs.asdict(self._state.frame(online, hidden))
            frame["allows_faults"] = any(presence.allows_faults for presence in online.values())
            frame["suspects"] = self._operator.suspects.at(time.monotonic())
            self._frame = b"data: " + msgspec.json.encode(frame) + b"\n\n"
            await asyncio.sleep(FRAME_S)

    @web.middleware
    async def _guard(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        # Against DNS rebinding: a site can point its name at 127.0.0.1, but `Host` still has it.
        if request.host.rpartition(":")[0] not in ("127.0.0.1", "localhost"):
            raise web.HTTPForbidden(text="This page answers only as 127.0.0.1 or localhost.")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="Requests from other pages are refused.")
        return await handler(request)

    async def _get_graph(self, request: web.Request) -> web.Response:
        return web.Response(body=self._graph, content_type="application/json")

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Stream frames to a viewer: the newest whenever it is ready, so a slow one only skips."""
        if self._viewers >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"There are {MAX_VIEWERS} viewers already.")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._viewers += 1
        try:
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                while True:
                    await response.write(self._frame)
                    await asyncio.sleep(FRAME_S)
        finally:
            self._viewers -= 1
        return response

    async def _act(self, request: web.Request) -> web.Response:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if not secrets.compare_digest(offered, f"Bearer {self._token}".encode()):
            raise web.HTTPForbidden(
                text="Sending a fault needs the token. Open the whole address that srrw printed."
            )
        try:
            fault: Fault = convert(
                msgspec.json.decode(await request.read(), type=dict) | {"at": 0}, Fault
            )
            async with self._acting:
                struck = await inject(self._certified.model, self._network, fault)
        except (InputError, *DECODE_ERRORS) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except (RunError, BrokerError) as error:
            raise web.HTTPServiceUnavailable(text=str(error)) from None
        return web.Response(
            text=f"Sent the {fault.kind}." + (f" Note: {struck.note}." if struck.note else "")
        )

    def _take_answer(self, answer: Answer) -> None:
        if answer.incident:
            self._state.take_incident(answer.incident)

    def _take_fault(self, request: Request) -> None:
        fault = replace(request.fault, at=self._state.step)
        self._state.take_incident(request.incident(fault, self._certified.spec.slot_ms))

    def _describe_graph(self) -> bytes:
        graph, spec = self._certified.model.graph, self._certified.spec
        typical_age = len(graph.names) / (sum(spec.corridor or (1, 1)) / 2)
        return msgspec.json.encode(
            {
                "scenario": spec.scenario,
                "corridor": spec.corridor,
                "names": graph.names,
                "labels": [graph.labels.get(name, name) for name in graph.names],
                "titles": [graph.title(name) for name in graph.names],
                "positions": positions(graph).tolist(),
                "edges": graph.ends[:MAX_EDGES_DRAWN].tolist(),
                "old_age": max(5, round(8 * typical_age)),
            }
        )


async def _index(request: web.Request) -> web.FileResponse:
    return web.FileResponse(_STATIC / "index.html")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
