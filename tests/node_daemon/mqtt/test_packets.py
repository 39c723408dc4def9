"""Our packets against paho's writing of them."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import client as paho

from node_daemon.mqtt import packets
from node_daemon.mqtt.client import Login, Outgoing
from node_daemon.mqtt.packets import Splitter


class Recorder(paho.Client):
    def __init__(self):
        super().__init__(paho.CallbackAPIVersion.VERSION2, "me")
        self._sock = self

    def close(self):
        pass

    def _packet_queue(self, command, packet, *rest):
        self.packet = bytes(packet)


@pytest.mark.parametrize("size", [0, 120, 121, 16_376, 16_377, 2_100_000])
@pytest.mark.parametrize(("qos", "retain"), [(0, False), (1, True)])
def test_a_message_has_the_bytes_that_paho_gives_it(size, qos, retain):
    theirs, payload = Recorder(), b"x" * size
    theirs._send_publish(300, "a/é".encode(), payload, qos, retain)
    assert packets.publish(Outgoing("a/é", payload, qos, retain), 300) == theirs.packet


@pytest.mark.parametrize("login", [(None, None), ("ü", None), ("u", "pä")])
def test_a_login_has_the_bytes_that_paho_gives_it(login):
    theirs = Recorder()
    theirs.username_pw_set(*login)
    theirs.will_set("w", b"gone", 1, retain=True)
    theirs._send_connect(300)
    will = Outgoing("w", b"gone", 1, True)
    assert packets.connect(Login("me", 300, *login, will)) == theirs.packet


@given(st.lists(st.integers(0, 20_000), max_size=5), st.lists(st.integers(1, 300), min_size=1))
def test_packets_come_out_whole_however_the_stream_is_cut(sizes, cuts):
    payloads = [bytes([size % 256]) * size for size in sizes]
    stream = b"".join(packets.publish(Outgoing("t", one), 0) for one in payloads) + b"\xd0\0"
    splitter, found, start = Splitter(), [], 0
    sizes = itertools.cycle(cuts)
    while start < len(stream):
        found += splitter.feed(stream[start : (start := start + next(sizes))])
    assert found == [*((0x30, b"\0\1t" + one) for one in payloads), (0xD0, b"")]


def test_a_length_of_five_bytes_is_refused():
    with pytest.raises(ValueError, match="four bytes"):
        Splitter().feed(b"\x30\xff\xff\xff\xff\x01")
