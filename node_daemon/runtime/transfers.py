"""A node's side of `srrw put` and `srrw get`.

Both come on the node's topic for commands, to which only the operator may write. A put and each
reply travel in parts, as a token does. A reply has the request's id, and a note if it is a refusal.
"""

import asyncio
import functools
from collections.abc import Callable
from typing import NoReturn

from controller_policies.controller import MAX_NOTE_BYTES
from node_daemon.core.messages import Get, Token
from node_daemon.core.randomness import Origin, origin_of
from node_daemon.core.wire import RejectedError
from node_daemon.runtime.payloads import Handler
from node_daemon.runtime.saving import NodeState

NO_PAYLOAD = b"it has had no payload yet"


class Transfers:
    def __init__(
        self,
        work: Handler,
        state: NodeState,
        start: Callable[[int], None],
        reply: Callable[[Token, bytes], None],
    ) -> None:
        """Serve a node. `start` makes a token with the id that it is given."""
        self._work, self._state, self._start, self._reply = work, state, start, reply
        self._handled = asyncio.Queue[tuple[int, str | None]]()

    def get(self, command: Get) -> None:
        last = self._work.last
        self._reply(Token(command.request, 0, NO_PAYLOAD if last is None else b""), last or b"")

    def put(self, token: Token) -> None:
        if origin_of(token.token) is not Origin.INSERTED:
            raise RejectedError("a put whose id is not that of an inserted token")
        self._work.expect(token.token, token.payload, functools.partial(self._note, token.token))
        self._start(token.token)

    async def confirm_puts(self) -> NoReturn:
        """Reply to each put once the handler has had it, and the result is on the disk."""
        while True:
            token, error = await self._handled.get()
            await self._state.save()
            problem = f"the handler failed on it: {error}" if error else ""
            if self._state.error and not error:
                problem = f"the node cannot save it: {self._state.error}"
            self._reply(Token(token, 0, problem.encode(errors="replace")[:MAX_NOTE_BYTES]), b"")

    def _note(self, token: int, error: str | None) -> None:
        self._handled.put_nowait((token, error))
