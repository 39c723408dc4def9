import contextlib
import select
import socket
import socketserver
import threading


class Proxy:
    """A link to a broker on loopback, for one client at a time, that can lose what that sends."""

    def __init__(self, broker_port):
        self.swallowed = None
        """While it is bytes, what the client sends is added to it and never reaches the broker."""
        self._broker_port = broker_port
        self._server = socket.create_server(("127.0.0.1", 0))
        self._cut, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._closed.set()
        self._thread.join()
        self._server.close()

    def cut(self):
        """Ends the current connection. The next one loses nothing."""
        self._cut.set()

    def _serve(self):
        while not self._closed.is_set():
            if select.select([self._server], [], [], 0.02)[0]:
                with (
                    self._server.accept()[0] as client,
                    socket.create_connection(("127.0.0.1", self._broker_port)) as broker,
                    contextlib.suppress(ConnectionError),
                ):
                    self._relay(client, broker)
                self.swallowed = None
                self._cut.clear()

    def _relay(self, client, broker):
        while not (self._cut.is_set() or self._closed.is_set()):
            for source in select.select([client, broker], [], [], 0.02)[0]:
                if not (data := source.recv(1 << 16)):
                    return
                if source is client and self.swallowed is not None:
                    self.swallowed += data
                else:
                    (broker if source is client else client).sendall(data)


class Tunnel(socketserver.ThreadingTCPServer):
    """An HTTP and SOCKS5 proxy that notes where it is asked to go, and goes to one local port."""

    daemon_threads, request_queue_size = True, 64

    def __init__(self, broker_port):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.asked, self._broker_port = self.server_address[1], [], broker_port
        threading.Thread(target=self.serve_forever, args=(0.02,)).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, address):
        if (request := client.recv(1000)).startswith(b"CONNECT "):
            self.asked.append(request.split()[1].decode())
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        else:
            client.sendall(b"\5\0")
            request = client.recv(1000)
            self.asked.append(f"{request[5:-2].decode()}:{int.from_bytes(request[-2:])}")
            client.sendall(b"\5\0\0\1" + bytes(6))
        with (
            socket.create_connection(("127.0.0.1", self._broker_port)) as broker,
            contextlib.suppress(ConnectionError),
        ):
            while True:
                for source in select.select([client, broker], [], [])[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    (broker if source is client else client).sendall(data)
