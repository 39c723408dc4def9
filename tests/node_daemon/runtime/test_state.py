"""The file in which a node saves its state, and the rate at which it does."""

# ruff: noqa: ASYNC240

import asyncio
import errno
import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_policies import Wac
from node_daemon.config import BrokerAccess, Free, Handling, NodeConfig, Rules
from node_daemon.core.node import Walker
from node_daemon.runtime import saving
from node_daemon.runtime.saving import NodeState, keep_saving, pause_after_s
from node_daemon.runtime.state_file import Saved, StateFile
from node_daemon.tasks import race

FOLDER = Path("state")
SAVED = Saved(True, b"model\n", (Walker(5, 9, None, b"note", b"work", None, b"credit"),))


def config(name="a", run="r", limit=100):
    return NodeConfig(
        rules=Rules(name, (("b", 1.0),), 0.5, None, Wac(fork=()), seed=1),
        timing=Free(10),
        broker=BrokerAccess(("mqtt://127.0.0.1",), run),
        payload=Handling(None, max_bytes=limit, durable=True),
    )


def written(saved=SAVED, **keys):
    (file := StateFile(FOLDER, config(**keys))).write(saved, 1)
    return file.path


@given(st.none() | st.binary(max_size=100), st.lists(st.binary(max_size=100)), st.booleans())
def test_any_state_reads_as_it_was_written(last, payloads, has_begun):
    tokens = tuple(Walker(n, n + 1, payload=one) for n, one in enumerate(payloads))
    written(saved := Saved(has_begun, last, tokens))
    assert StateFile(FOLDER, config()).read() == saved


def test_any_name_has_a_private_file_of_its_own_in_the_folder():
    names = ["a", "A", "../a", ".", "é" * 200, "é" * 199]
    assert {written(name=name) for name in names} == set(FOLDER.iterdir())
    assert [path.stat().st_mode & 0o777 for path in FOLDER.iterdir()] == [0o600] * len(names)


def test_a_state_that_is_cut_short_or_changed_anywhere_is_set_aside_whole(caplog):
    whole = (path := written()).read_bytes()
    flipped = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole)))
    damaged = [*(whole[:size] for size in range(0, len(whole), 7)), *list(flipped)[::7]]
    for content in damaged:
        path.write_bytes(content)
        assert StateFile(FOLDER, config()).read() == Saved(has_begun=True)
    assert sorted(one.read_bytes() for one in FOLDER.iterdir()) == sorted(damaged)
    assert "is cut short or damaged. It is set aside as" in caplog.text


@pytest.mark.parametrize(
    ("keys", "reason", "has_begun"),
    [({"run": "other"}, "from another network", False), ({"limit": 5}, "over the limit", True)],
)
def test_a_state_that_does_not_fit_the_node_is_set_aside(caplog, keys, reason, has_begun):
    whole = written().read_bytes()
    assert StateFile(FOLDER, config(**keys)).read() == Saved(has_begun)
    assert [(one.suffix, one.read_bytes()) for one in FOLDER.iterdir()] == [(".aside-1", whole)]
    assert reason in caplog.text


def fails_with(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_state_that_could_not_be_set_aside_is_not_overwritten_later(monkeypatch):
    whole, file = written(run="other").read_bytes(), StateFile(FOLDER, config())
    with monkeypatch.context() as read_only:
        read_only.setattr(Path, "rename", fails_with(errno.EROFS))
        assert file.read() == Saved()
    file.write(SAVED, 1)
    assert (file.read(), file.path.with_suffix(".aside-1").read_bytes()) == (SAVED, whole)


def test_an_earlier_state_does_not_overwrite_a_later_one():
    file = StateFile(FOLDER, config())
    file.write(SAVED, 2)
    file.write(Saved(), 1)
    assert file.read() == SAVED


async def test_a_full_disk_costs_only_the_saving_and_is_told_until_it_has_room(monkeypatch):
    path, told = written(), []
    state = NodeState(config(), FOLDER, asyncio.Event())
    state.on_error_change = lambda: told.append(state.error)
    state.update(last=b"better")
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fails_with(errno.ENOSPC))
        await state.save()
        await state.save()
    assert (list(FOLDER.iterdir()), StateFile(FOLDER, config()).read()) == ([path], SAVED)
    await state.save()
    assert told == ["No space left on device, in 'state'", None]
    assert StateFile(FOLDER, config()).read().last == b"better"


@pytest.mark.parametrize(
    ("sizes", "pause_s"), [([8], 10), ([8] * 31, 10), ([8] * 100, 32), ([2_000_000] * 3, 120)]
)
def test_a_process_saves_every_ten_seconds_and_at_most_fifty_kilobytes_a_second(sizes, pause_s):
    assert pause_after_s(sizes) == pause_s


async def test_a_round_saves_what_has_changed_and_then_pauses(monkeypatch):
    rounds, changed = asyncio.Queue(), asyncio.Event()
    monkeypatch.setattr(saving, "pause_after_s", lambda sizes: rounds.put_nowait(sizes) or 1000)
    states = [NodeState(config(name), FOLDER, changed) for name in "ab"]

    async def work():
        states[0].update(last=b"first")
        assert len(await rounds.get()) == 1
        states[0].update(last=b"second")
        for _ in range(10):
            await asyncio.sleep(0)

    await race(keep_saving(states, changed), work())
    assert (rounds.empty(), len(list(FOLDER.iterdir()))) == (True, 1)
    states[0].forget_unsaved()
    assert states[0].current.last == b"first"
