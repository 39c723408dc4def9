"""As much of an MQTT 3.1.1 client as a node needs, for MicroPython. Any failure is an OSError."""

import select
import socket
import struct

CONNACK, PUBLISH, PUBACK, SUBACK, PINGRESP = 2, 3, 4, 9, 13
TIMEOUT_S = 10
MAX_MESSAGE_BYTES = 8192


def sized(text):
    data = text.encode()
    return struct.pack(">H", len(data)) + data


def read_file(path):
    with open(path, "rb") as file:
        return file.read()


class Client:
    def __init__(self):
        self.socket, self.number = None, 0

    def connect(self, url, broker, identifier, will_topic, will):
        """Open a clean session. `broker` is that part of the config, with whole paths."""
        scheme, _, place = url.rstrip("/").partition("://")
        host, _, port = place.rpartition(":") if ":" in place else (place, "", "")
        port = int(port or (8883 if scheme == "mqtts" else 1883))
        family, kind, _, _, address = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)[0]
        self.socket = socket.socket(family, kind)
        self.socket.settimeout(TIMEOUT_S)
        self.socket.connect(address)
        try:
            self.socket.setsockopt(6, 1, 1)  # TCP_NODELAY, or a token waits behind its report.
        except OSError:
            pass
        if scheme == "mqtts":
            self.socket = self.secured(broker, host)
        flags, fields = 0x2E, sized(identifier) + sized(will_topic) + sized(will)
        if "username" in broker:
            flags, fields = flags | 0x80, fields + sized(broker["username"])
        if "password_file" in broker:
            password = read_file(broker["password_file"]).decode().rstrip("\r\n")
            flags, fields = flags | 0x40, fields + sized(password)
        keepalive_s = broker.get("keepalive_s", 15)
        self.send(0x10, sized("MQTT") + struct.pack(">BBH", 4, flags, keepalive_s) + fields)
        if (answer := self.read(4)) != b"\x20\x02\x00\x00":
            raise OSError(f"the broker refused the login, with the code {answer[3]}")
        self.poller = select.poll()
        self.poller.register(self.socket, select.POLLIN)

    def secured(self, broker, host):
        import ssl

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(cadata=read_file(broker["ca_file"]))
        if "cert_file" in broker:
            context.load_cert_chain(read_file(broker["cert_file"]), read_file(broker["key_file"]))
        try:
            return context.wrap_socket(self.socket, server_hostname=host)
        except ValueError as error:  # A board's clock must be set, or no certificate is valid.
            raise OSError(str(error).strip())

    def close(self):
        if self.socket:
            self.socket.close()
        self.socket = None

    def subscribe(self, topics):
        self.send(0x82, self.next_number() + b"".join(sized(one) + b"\x01" for one in topics))

    def publish(self, topic, text, retain=False):
        """Publish at QoS 1, and return the number that the acknowledgement will have."""
        number = self.next_number()
        self.send(0x32 | retain, sized(topic) + number + text.encode())
        return number

    def ping(self):
        self.send(0xC0, b"")

    def receive(self, wait_ms):
        """Return the next packet's kind and content, or None twice if none comes in time.

        A message is its topic and its bytes, which are None if it is retained or too large.
        """
        if not self.poller.poll(wait_ms):
            return None, None
        first, length, shift = self.read(1)[0], 0, 0
        while True:
            byte = self.read(1)[0]
            length, shift = length | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
        if first >> 4 != PUBLISH:
            return first >> 4, self.read(length)
        topic = self.read(struct.unpack(">H", self.read(2))[0])
        number = self.read(2 if first & 6 else 0)
        length -= 2 + len(topic) + len(number)
        is_taken = length <= MAX_MESSAGE_BYTES and not first & 1
        data = self.read(length) if is_taken else self.skip(length)
        if number:
            self.send(0x40, number)
        return PUBLISH, (topic.decode(), data)

    def skip(self, length):
        while length:
            length -= len(self.read(min(length, 512)))

    def next_number(self):
        self.number = self.number % 65535 + 1
        return struct.pack(">H", self.number)

    def send(self, first, body):
        head, length = bytearray([first]), len(body)
        while length > 0x7F:
            head.append(length & 0x7F | 0x80)
            length >>= 7
        head.append(length)
        unsent = memoryview(bytes(head) + body)
        while len(unsent):
            if not (written := self.socket.write(unsent)):
                raise OSError("the broker takes nothing")
            unsent = unsent[written:]

    def read(self, length):
        data = b""
        while len(data) < length:
            if not (more := self.socket.read(length - len(data))):
                raise OSError("the connection has ended")
            data += more
        return data
