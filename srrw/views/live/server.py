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

from node_daemon.core.messages import Done, Report
from node_daemon.errors import DECODE_ERRORS, BrokerError
from node_daemon.tasks import race
from srrw.engines.emulator.inject import inject
from srrw.engines.emulator.operator_client import Listeners, OperatorClient
from srrw.engines.monitor.roll_call import clear_doubts
from srrw.errors import InputError, RunError
from srrw.model.faults.kinds import Fault
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.convert import convert
from srrw.results.runlog.network import Answer, MonitorSign, Network, Request
from srrw.views.live.document import STATIC, live_page
from srrw.views.live.ending import read_ending
from srrw.views.live.scene import scene_of
from srrw.views.live.state import Frame, LiveState

FRAME_S = 0.1
ROLL_CALL_EVERY_S = 20.0
MAX_VIEWERS = 32
ENDED = "The run has ended. Its files are being written."

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class LivePage:
    """It is served from the start of `follow` until `close`, so it outlasts the network."""

    def __init__(
        self, certified: CertifiedScenario, port: int, announce: Callable[[str], None]
    ) -> None:
        self._certified, self._port, self._announce = certified, port, announce
        self._token = secrets.token_urlsafe(24)
        self._frame = Frame()
        self._event = self._scene = b""
        self._viewers, self._is_closing = 0, False
        self._acting = asyncio.Lock()
        self._runner: web.AppRunner | None = None

    async def follow(self, network: Network, folder: Path) -> None:
        """Show a network until this is cancelled. `folder` is that of an emulation."""
        model, spec = self._certified.model, self._certified.spec
        self._network, self._folder = network, folder
        self._state = state = LiveState(self._certified, is_emulation=network.supervised)
        visits: Listeners = {"done/+": (Done, state.take_done)}
        if spec.slot_ms:
            visits = {"report/+": (Report, state.take_report)}
        faults: Listeners = {"fault": (Request, self._take_fault)}
        if network.supervised:
            faults = {"answer": (Answer, self._take_answer)}
        listeners: Listeners = {**visits, **faults, "monitor": (MonitorSign, state.take_sign)}
        self._operator = operator = OperatorClient(network, model.graph.names, listeners)
        operator.on_presence = state.take_presence
        hosts = {node: host for host, own in (network.hosts or {}).items() for node in own.nodes}
        self._scene = msgspec.json.encode(scene_of(model, spec.scenario, spec.corridor, hosts))
        self._show(state.frame((), model.graph.names))
        await self._listen()
        tasks = [] if network.supervised else [self._keep_calling_roll()]
        if count := state.headcount:
            tasks.append(clear_doubts(operator.brokers, operator.wire, operator.roster, count))
        try:
            await race(operator.brokers.run(wait_for_broker=False), self._draw(), *tasks)
        finally:
            self._show(replace(self._frame, ending=ENDED, allows_faults=False, moves=[]))

    def conclude(self) -> str | None:
        """Show the verdict and the last steps, if the run's files exist, and return the text."""
        if not (self._runner and (end := read_ending(self._folder))):
            return None
        frame = replace(self._frame, ending=end.text)
        if end.history:
            step, population = end.history[-1]
            frame = replace(frame, step=step, population=population, history=end.history)
            frame = replace(frame, at_least=None, is_own_step=False, marks=self._state.marks(step))
        self._show(frame)
        return end.text

    async def close(self) -> None:
        if self._runner:
            await asyncio.sleep(3 * FRAME_S * bool(self._viewers))  # They get the last frame.
            self._is_closing = True  # A stream that is cut off is an error to a browser.
            await asyncio.sleep(2 * FRAME_S * bool(self._viewers))
            await self._runner.cleanup()

    async def _listen(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=1 << 16)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", _index)
        app.router.add_get("/graph", self._get_graph)
        app.router.add_get("/frames", self._stream)
        app.router.add_post("/fault", self._act)
        app.router.add_static("/static", STATIC)
        self._runner = runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.1, handler_cancellation=True
        )
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", self._port).start()
        except OSError:
            raise RunError(
                f"cannot listen on port {self._port}. Pick another with --port"
            ) from None
        # A fragment never leaves the browser, so the token stays out of logs and referrers.
        self._announce(f"watch it at http://127.0.0.1:{runner.addresses[0][1]}/#{self._token}")

    async def _keep_calling_roll(self) -> NoReturn:
        while True:
            await self._operator.call_roll()
            await asyncio.sleep(ROLL_CALL_EVERY_S)

    async def _draw(self) -> NoReturn:
        brokers, roster = self._operator.brokers, self._operator.roster
        while True:
            online = roster.online if brokers.connected.is_set() else {}
            hidden = brokers.unconnected_nodes if brokers.connected.is_set() else roster.nodes
            frame = self._state.frame(online, hidden)
            frame.allows_faults = any(presence.allows_faults for presence in online.values())
            frame.suspects = self._operator.suspects.at(time.monotonic())
            self._show(frame)
            await asyncio.sleep(FRAME_S)

    def _show(self, frame: Frame) -> None:
        self._frame, self._event = frame, b"data: " + msgspec.json.encode(frame) + b"\n\n"

    @web.middleware
    async def _guard(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        # Against DNS rebinding: a site can point its name at 127.0.0.1, but `Host` still has it.
        if request.host.rpartition(":")[0] not in ("127.0.0.1", "localhost"):
            raise web.HTTPForbidden(text="This page answers only as 127.0.0.1 or localhost.")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="Requests from other pages are refused.")
        return await handler(request)

    async def _get_graph(self, request: web.Request) -> web.Response:
        return web.Response(body=self._scene, content_type="application/json")

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Stream frames to a viewer: the newest whenever it is ready, so a slow one only skips."""
        if self._viewers >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"There are {MAX_VIEWERS} viewers already.")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._viewers += 1
        try:
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                while not self._is_closing:
                    await response.write(self._event)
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


async def _index(request: web.Request) -> web.Response:
    return web.Response(text=live_page(), content_type="text/html")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
