"""A node inside a user's own program, on a real broker."""

# ruff: noqa: ASYNC240

import asyncio
import json
import signal
import threading
from pathlib import Path

import pytest

import node_daemon
from node_daemon import run_node
from node_daemon.config import Handling
from node_daemon.core.messages import Traffic
from node_daemon.runtime.payloads import ThreadedHandler
from tests.support.scenarios import write

PAIR = {
    "graph": {"edges": [["a", "b"]]},
    "traps": {},
    "policy": {"fork_probability": 0},
    "tokens": {"initial": 3, "handover": "confirmed", "regenerate": False},
    "timing": {"slot_ms": 10},
    "corridor": {"low": 1, "high": 9, "budget": 0},
    "payload": {"durable": True},
}
A, B = (f"deployment/hosts/localhost/config/node-{name}.json" for name in "ab")


@pytest.fixture
def deploy(srrw, any_broker):
    return lambda **tables: srrw("deploy", write(**PAIR | tables), "--broker", any_broker.url)


class Counter:
    def __init__(self):
        self.calls, self.threads = asyncio.Queue(), set()

    async def __call__(self, call):
        self.threads.add(threading.current_thread())
        await asyncio.sleep(0)
        self.calls.put_nowait(call)
        return (max(map(int.from_bytes, (call.payload, call.previous))) + 1).to_bytes(8)

    async def next_calls(self, count):
        async with asyncio.timeout(30):
            return [await self.calls.get() for _ in range(count)]


async def cancel(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert all(task.cancelled() for task in tasks)


def global_state():
    loop, numbers = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)
    return list(map(signal.getsignal, numbers)), loop.get_exception_handler(), asyncio.all_tasks()


async def test_nodes_run_with_an_object_as_handler_and_leave_nothing_behind(deploy):
    deploy()
    before, counter = global_state(), Counter()
    nodes = [asyncio.create_task(run_node(config, counter)) for config in (A, B)]
    while {call.node for call in await counter.next_calls(20)} != {"a", "b"}:
        pass
    assert global_state()[:2] == before[:2]
    await cancel(*nodes)
    assert (global_state(), counter.threads) == (before, {threading.current_thread()})


async def test_a_node_that_is_cancelled_alone_saves_its_tokens_and_goes_on_with_them(deploy):
    """It has no neighbour to take them, and nothing else makes or ends a token."""
    deploy()
    counts = []
    for _ in range(2):
        node = asyncio.create_task(run_node(A, counter := Counter(), state_dir="state"))
        calls = await counter.next_calls(30)
        await cancel(node)
        counts.append([int.from_bytes(call.previous) for call in calls])
        assert saved_tokens() == 3
    assert counts[0] == list(range(30))
    assert counts[1][0] >= 30
    assert all(call.payload for call in calls)


def saved_tokens():
    return len(json.loads(next(Path("state").iterdir()).read_bytes().splitlines()[1])["tokens"])


async def test_restarts_neither_lose_nor_add_tokens_that_wait_for_a_slow_handler(
    deploy, monkeypatch
):
    """Without confirming, a token leaves for its neighbour while its call is still going on."""

    async def hangs(call):
        calls.put_nowait(call)
        await asyncio.Event().wait()

    monkeypatch.setattr("node_daemon.runtime.nodes.LEAVING_S", 0.1)
    tokens = {"initial": 3, "regenerate": False}
    deploy(tokens=tokens, payload={"timeout_ms": 10**6}, graph=PAIR["graph"] | {"laziness": 0.01})
    for _ in range(2):
        calls = asyncio.Queue()
        node = asyncio.create_task(run_node(A, hangs, state_dir="state"))
        await calls.get()
        await asyncio.sleep(0.1)
        await cancel(node)
        assert saved_tokens() == 3


async def test_calls_do_not_pile_up_behind_one_that_hangs_at_a_durable_node():
    async def hangs(call):
        called.append(call.token)
        await asyncio.Event().wait()

    called, traffic, handling = [], Traffic(), Handling(None, timeout_ms=50, durable=True)
    work = ThreadedHandler("a", handling, traffic, function=hangs, is_free=True)
    assert await asyncio.gather(*(work(b"old", token, 0) for token in range(20))) == [b"old"] * 20
    assert (len(called) <= 2, traffic.handler_failures) == (True, 20)


async def test_a_call_that_hangs_at_a_stop_costs_only_its_own_work(deploy, monkeypatch):
    async def hangs(call):
        if call.number:
            called.set()
            await asyncio.Event().wait()
        return b"first"

    monkeypatch.setattr("node_daemon.runtime.nodes.LEAVING_S", 0.1)
    deploy(tokens=PAIR["tokens"] | {"initial": 1}, payload={})
    before, called = global_state(), asyncio.Event()
    node = asyncio.create_task(run_node(A, hangs, state_dir="state"))
    await called.wait()
    await cancel(node)
    assert next(Path("state").iterdir()).read_bytes().endswith(b"\nfirst")
    assert global_state() == before


async def test_a_policy_that_fails_raises_from_the_coroutine(deploy):
    code = "class Late:\n    def __init__(self, place): pass\n"
    code += "    def decide(self, arrival): return (0, 0) if arrival.time < 5 else 1 / 0\n"
    Path("late.py").write_text(code)
    assert deploy(policy={"name": "late:Late"}).code == 0
    with pytest.raises(node_daemon.PolicyError, match="ZeroDivision"):
        await run_node(A)


@pytest.mark.parametrize(
    ("handler", "changes", "problem"),
    [
        (Counter, {}, "Give a function or a callable object"),
        (Counter(), {"payload": None}, "carry nothing"),
        (None, {"timing": {"mode": "lockstep"}}, "is for lockstep"),
    ],
)
async def test_what_cannot_run_is_refused(deploy, handler, changes, problem):
    deploy()
    Path(A).write_text(json.dumps(json.loads(Path(A).read_text()) | changes))
    with pytest.raises(node_daemon.ConfigError, match=problem):
        await run_node(A, handler)
