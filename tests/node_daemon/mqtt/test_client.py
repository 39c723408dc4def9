"""Both clients, on real brokers and on servers that follow a script."""

import asyncio
import contextlib
import gc
import signal
import socket
import ssl
import threading

import pytest
from cryptography import x509

from broker_config.certificates import Authority
from node_daemon.config import BrokerAccess
from node_daemon.mqtt.batching import BatchingClient
from node_daemon.mqtt.client import (
    DeniedError,
    HungUpError,
    IdentifierRejectedError,
    Login,
    Outgoing,
)
from node_daemon.mqtt.connection import Connection
from node_daemon.mqtt.endpoint import Endpoint, endpoints
from node_daemon.mqtt.standard import StandardClient

WELCOME = b"\x20\x02\0\0"


@pytest.fixture(params=[BatchingClient, StandardClient])
async def connect(request):
    """Opens clients of one kind. Nothing that they do may fail in the loop's callbacks."""

    async def connect(port, on_message=print, *, host="127.0.0.1", max_bytes=1 << 28, **login):
        clients.append(client := request.param(on_message, max_bytes))
        login = {"identifier": f"a{len(clients)}", "keepalive_s": 60} | login
        await client.open(Endpoint("", host, port), Login(**login))
        return client

    clients, connect.failures = [], []
    connect.clients = clients
    asyncio.get_running_loop().set_exception_handler(lambda _, why: connect.failures.append(why))
    yield connect
    while clients:
        clients.pop().abandon()
    for _ in range(10):
        await asyncio.sleep(0)
    gc.collect(1)
    assert connect.failures == []


@contextlib.asynccontextmanager
async def scripted(script, greeting=WELCOME, tls=None):
    """Yields the port of a server that reads a login, greets, follows the script, and hangs up."""

    async def serve(reader, writer):
        serving.append(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            await reader.read(1000)
            writer.write(greeting)
            await script(reader, writer)

    serving = []
    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=tls) as server:
        try:
            async with asyncio.timeout(20):
                yield server.sockets[0].getsockname()[1]
        finally:
            for task in serving:
                task.cancel()


async def silence(reader, writer):
    await asyncio.Future()


async def nothing(reader, writer):
    pass


async def threads_have_ended():
    await asyncio.get_running_loop().shutdown_default_executor()
    for thread in threading.enumerate():
        if thread.name.endswith("(connect)"):
            thread.join(20)


async def sent(client):
    async with asyncio.timeout(20):
        while client.is_busy:
            await client.round_trip()


async def test_a_burst_and_a_large_message_arrive_in_order_and_are_confirmed(connect, broker):
    inbox = asyncio.Queue()
    client = await connect(broker.port, inbox.put_nowait)
    await client.subscribe([("t/+", 1)])
    payloads = [*(b"%d" % number for number in range(300)), b"x" * 900_000]
    assert all(client.send(Outgoing("t/a", payload, 1)) for payload in payloads)
    assert [message.payload for message in client.unconfirmed] == payloads
    assert [(await inbox.get()).payload for _ in payloads] == payloads
    await sent(client)
    assert not list(client.unconfirmed)
    await client.close()
    assert not client.send(Outgoing("t/a", b""))


async def test_a_small_message_overtakes_bulk_which_keeps_its_own_order(connect, broker):
    inbox = asyncio.Queue()
    client = await connect(broker.port, lambda message: inbox.put_nowait(message.payload[:3]))
    await client.subscribe([("t", 1)])
    heads, part = [b"%03d" % number for number in range(200)], memoryview(bytes(120_000))
    broker.process.send_signal(signal.SIGSTOP)  # A broker that keeps up leaves nothing to overtake.
    for head in heads:
        client.send(Outgoing("t", head, 1, bulk=part))
    client.send(Outgoing("t", b"ack", 1))
    broker.process.send_signal(signal.SIGCONT)
    arrived = [await inbox.get() for _ in range(201)]
    assert arrived.index(b"ack") < 100
    assert [head for head in arrived if head != b"ack"] == heads


@pytest.mark.parametrize("says_goodbye", [False, True])
async def test_only_an_abandoned_connection_leaves_its_will(connect, broker, says_goodbye):
    inbox = asyncio.Queue()
    watcher = await connect(broker.port, inbox.put_nowait)
    await watcher.subscribe([("w", 1)])
    client = await connect(broker.port, will=Outgoing("w", b"gone", 1))
    if says_goodbye:
        await client.close()
        watcher.send(Outgoing("w", b"no will", 1))
    client.abandon()
    assert (await inbox.get()).payload == (b"no will" if says_goodbye else b"gone")


@pytest.mark.sampled(2)
async def test_a_silent_broker_is_given_up_after_its_pings(connect):
    async with scripted(silence) as port:
        client = await connect(port, keepalive_s=1)
        with pytest.raises(ConnectionError):
            await client.round_trip()
    assert not client.is_open


@pytest.mark.parametrize(
    ("greeting", "error", "text"),
    [
        (b"", HungUpError, "closed the connection"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", ConnectionError, "MQTT|closed the connection"),
        (b"\x20\x02\0\x02", IdentifierRejectedError, "keepalive of 60 s"),
        (b"\x20\x02\0\x03", ConnectionError, "unavailable"),
        (b"\x20\x02\0\x04", DeniedError, "Bad user name"),
        (b"\x20\x02\0\x05", DeniedError, "Not authorized"),
    ],
)
async def test_a_refusal_names_its_cause(connect, greeting, error, text):
    async with scripted(nothing, greeting) as port:
        with pytest.raises(error, match=text):
            await connect(port)


async def test_a_closed_port_is_named(connect):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionRefusedError, match=r"\] Connection refused$"):
            await connect(unheard.getsockname()[1])


async def test_a_names_second_address_is_tried(connect, monkeypatch):
    async with scripted(silence) as port:
        tcp = socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, ""
        found = [(*tcp, (address, port)) for address in ("127.0.0.2", "127.0.0.1")]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments: found)
        assert (await connect(port, host="broker.invalid")).is_open


async def test_a_login_that_is_given_up_never_reaches_the_broker(connect, monkeypatch):
    """It would push off the connection that took its place, which has the same id."""

    def resolve(*arguments):
        asked.set()
        given_up.wait(20)
        return [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", server.getsockname())]

    asked, given_up = threading.Event(), threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    with socket.create_server(("127.0.0.1", 0)) as server:
        opening = asyncio.create_task(connect(1, host="broker.invalid"))
        await asyncio.to_thread(asked.wait, 20)
        opening.cancel()
        connect.clients[0].abandon()
        given_up.set()
        await threads_have_ended()
        server.setblocking(False)
        with contextlib.suppress(BlockingIOError), server.accept()[0] as late:
            late.setblocking(False)
            assert await asyncio.get_running_loop().sock_recv(late, 100) == b""


async def test_a_login_that_is_given_up_before_its_answer_ends_quietly(connect):
    async def script(reader, writer):
        opening.cancel()
        await asyncio.wait([opening])
        connect.clients[0].abandon()
        ended.set_result(await reader.read())

    ended = asyncio.Future()
    async with scripted(script, greeting=b"") as port:
        opening = asyncio.create_task(connect(port))
        assert await ended == b""


async def test_a_goodbye_waits_until_the_broker_has_hung_up(connect):
    """Closing earlier, with messages unread, could take the DISCONNECT along."""

    async def script(reader, writer):
        await reader.readuntil(b"\xe0\0")
        for _ in range(50):
            writer.write(b"\x30\x04\0\x01tx")
            await asyncio.sleep(0)
        is_waiting.set_result(not closing.done())

    is_waiting = asyncio.Future()
    async with scripted(script) as port:
        await (closing := asyncio.create_task((await connect(port)).close()))
        assert await is_waiting


async def test_a_broker_that_reads_nothing_fills_only_the_queues_bound(connect):
    async with scripted(silence) as port:
        client, part = await connect(port, max_bytes=30_000_000), bytes(100_000)
        assert sum(client.send(Outgoing("t", b"", 1, bulk=part)) for _ in range(1000)) == 301


async def test_a_message_at_qos_1_is_acknowledged_with_its_number(connect):
    async def script(reader, writer):
        writer.write(b"\x32\x06\0\x01t\x12\x34x")
        answer.set_result(await reader.read(1000))
        await asyncio.Future()  # A hang-up now could overtake the end of the client's login.

    answer = asyncio.Future()
    async with scripted(script) as port:
        await connect(port)
        assert await answer == b"\x40\x02\x12\x34"


async def test_a_message_and_a_hang_up_in_one_read_leave_what_was_unconfirmed(connect):
    async def script(reader, writer):
        await reader.readuntil(b"second")
        writer.write(b"\x32\x06\0\x01t\x12\x34x")
        writer.transport.abort()

    messages = [Outgoing("t", b"first", 1), Outgoing("t", b"second", 1)]
    async with scripted(script) as port:
        client = await connect(port)
        assert all(map(client.send, messages))
        await client.until_lost()
    assert list(client.unconfirmed) == messages


async def test_a_failing_handler_is_reported_and_keeps_the_connection(connect, broker):
    client = await connect(broker.port, lambda message: 1 / 0)
    await client.subscribe([("t", 1)])
    client.send(Outgoing("t", b"", 1))
    while not connect.failures:
        await client.round_trip()
    await client.round_trip()
    assert isinstance(connect.failures.pop()["exception"], ZeroDivisionError)


@pytest.mark.parametrize("bulk", [b"", b"y" * 200], ids=["small", "bulk"])
async def test_a_confirmed_message_makes_room_for_the_next(connect, any_broker, bulk):
    client = await connect(any_broker.port, max_bytes=2500)
    for _ in range(5):
        assert client.send(Outgoing("t", b"x" * 1000, 1, bulk=bulk))
        await sent(client)


async def test_an_answer_that_overtakes_a_refusal_does_not_grant_the_subscription(connect):
    async def script(reader, writer):
        number = (await reader.readexactly(8))[2:4]
        request = await reader.read(1000)
        writer.write(b"\xd0\0" if request == b"\xc0\0" else b"\xb0\x02" + request[2:4])
        writer.write(b"\x90\x03" + number + b"\x80")
        await asyncio.Future()

    async with scripted(script) as port:
        client = await connect(port)
        with pytest.raises(DeniedError, match="the subscription to t"):
            await asyncio.gather(client.subscribe([("t", 0)]), client.round_trip())


async def test_small_writes_are_not_held_back(connect):
    async with scripted(silence) as port:
        client = await connect(port)
        if isinstance(client, StandardClient):
            stream = client._mqtt.stream
        else:
            stream = client._transport.get_extra_info("socket")
        assert stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_tls_names_the_protocol_and_tells_when_the_certificate_expires(tmp_path):
    async def script(reader, writer):
        named.set_result(writer.get_extra_info("ssl_object").selected_alpn_protocol())
        await asyncio.Future()

    Authority(keys := tmp_path / "keys").server("broker", ["127.0.0.1"])
    tls, named = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), asyncio.Future()
    tls.load_cert_chain(keys / "broker.pem", keys / "broker.key")
    tls.set_alpn_protocols(["h2", "x-mqtt"])
    async with scripted(script, tls=tls) as port:
        authority = str(keys / "authority.pem")
        access = BrokerAccess((f"mqtts://127.0.0.1:{port}",), "r", ca_file=authority, alpn="x-mqtt")
        client = StandardClient(print)
        await client.open(endpoints(access)[0], Login("a", 60))
        _, expiry = client.certificate_validity
        client.abandon()
        assert await named == "x-mqtt"
    certificate = x509.load_pem_x509_certificate((keys / "broker.pem").read_bytes())
    assert expiry == certificate.not_valid_after_utc.timestamp()


@pytest.mark.parametrize(
    ("url", "options", "kind"),
    [
        ("mqtt://a", {"batching": True}, BatchingClient),
        ("mqtt://a", {}, StandardClient),
        ("mqtts://a", {"batching": True}, StandardClient),
        ("ws://a", {"batching": True}, StandardClient),
        ("mqtt://a", {"batching": True, "proxy": "http://b:1"}, StandardClient),
    ],
)
async def test_only_an_emulation_over_plain_tcp_batches(url, options, kind):
    access = BrokerAccess((url,), "r", **options)
    assert type(Connection(access, "a", [], print)._new_client(endpoints(access)[0])) is kind
