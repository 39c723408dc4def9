"""MQTT's bytes inside WebSocket frames, without I/O. Only `ws://` and `wss://` import this."""

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import parse_uri


class WebSocket:
    def __init__(self, url: str) -> None:
        self._protocol = ClientProtocol(
            parse_uri(url), subprotocols=[Subprotocol("mqtt")], max_size=None
        )
        self._protocol.send_request(self._protocol.connect())
        self._unsent = b""

    def wrap(self, data: bytes) -> bytes:
        """Return the bytes to write now. `data` is held back until the handshake is done."""
        self._unsent += data
        if self._unsent and self._protocol.state is State.OPEN:
            self._protocol.send_binary(self._unsent)
            self._unsent = b""
        return b"".join(self._protocol.data_to_send())

    def unwrap(self, data: bytes) -> bytes:
        """Return the MQTT bytes in what was read. Call `wrap` next, for any answer that is due."""
        self._protocol.receive_data(data)
        return b"".join(
            event.data
            for event in self._protocol.events_received()
            if isinstance(event, Frame) and event.opcode in (Opcode.BINARY, Opcode.CONT)
        )

    @property
    def failure(self) -> str | None:
        if error := self._protocol.handshake_exc:
            return f"it offers no WebSocket for MQTT there ({error})"
        if self._protocol.state in (State.CLOSING, State.CLOSED):
            return "the broker closed the WebSocket"
        return None
