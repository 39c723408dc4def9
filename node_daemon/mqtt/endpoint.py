"""Turns a `BrokerAccess` into endpoints, a login and a client identifier."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from node_daemon.config import BrokerAccess
from node_daemon.errors import ConfigError

USERNAME_VARIABLE = "SRRW_MQTT_USERNAME"
PASSWORD_VARIABLE = "SRRW_MQTT_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_DEFAULT_PATH = "/mqtt"
_PROXY_KINDS = {"socks5": 2, "http": 3}  # As PySocks numbers them.


class Proxy(NamedTuple):
    kind: int
    host: str
    port: int


class Endpoint(NamedTuple):
    url: str
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    websocket_path: str | None = None
    proxy: Proxy | None = None

    @property
    def is_plain(self) -> bool:
        return not (self.tls or self.websocket_path or self.proxy)


class Address(NamedTuple):
    secure: bool
    host: str
    port: int
    websocket_path: str | None


def endpoints(access: BrokerAccess) -> list[Endpoint]:
    check_access(access)
    found = []
    files, proxy = (access.ca_file, access.cert_file, access.key_file), _proxy(access)
    for url in access.urls:
        secure, host, port, websocket_path = parse_url(url)
        tls = _tls_context(*files, access.alpn) if secure else None
        found.append(Endpoint(url, host, port, tls, websocket_path, proxy))
    return found


def check_access(access: BrokerAccess) -> None:
    """Refuse options that could work on no machine. This reads no file."""
    for url in access.urls:
        if not parse_url(url).secure and (access.ca_file or access.cert_file or access.alpn):
            unused = "ALPN" if access.alpn else "certificate"
            raise ConfigError(
                f"{url} is not encrypted, so it uses no {unused}. Write mqtts:// or wss://."
            )
    if access.alpn and not re.fullmatch(r"[!-~]{1,255}", access.alpn):
        raise ConfigError("--alpn takes a protocol's name in ASCII, such as mqtt.")
    is_http = (proxy := _proxy(access)) and proxy.kind == _PROXY_KINDS["http"]
    if is_http and any(":" in parse_url(url).host for url in access.urls):
        raise ConfigError("an HTTP proxy cannot be asked for an IPv6 address. Name the broker.")


def _proxy(access: BrokerAccess) -> Proxy | None:
    if not access.proxy:
        return None
    with contextlib.suppress(KeyError, ValueError):
        parts = urlsplit(access.proxy)
        extra = "@" in access.proxy or parts.path.strip("/") or parts.query or parts.fragment
        if parts.hostname and parts.port and not extra:
            parts.hostname.encode("idna")
            if not importlib.util.find_spec("socks"):  # paho would go round the proxy in silence.
                raise ConfigError("--proxy needs one more package. Run: pip install pysocks")
            return Proxy(_PROXY_KINDS[parts.scheme], parts.hostname, parts.port)
    # The message leaves the URL out, as it may hold a secret.
    raise ConfigError("--proxy takes http://HOST:PORT or socks5://HOST:PORT, without a login.")


def parse_url(url: str) -> Address:
    if "@" in url:
        # The message leaves the URL out, as it holds a secret.
        raise ConfigError(
            "a broker's URL may hold no user name or password, since others can read command "
            f"lines. Put them in {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}."
        )
    try:
        parts = urlsplit(url)
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
        is_websocket = parts.scheme in ("ws", "wss")
        extra = (parts.path.strip("/") and not is_websocket) or parts.query or parts.fragment
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and port and not extra:
            parts.hostname.encode("idna")
            path = (parts.path or _DEFAULT_PATH) if is_websocket else None
            secure = parts.scheme in ("mqtts", "wss")
            return Address(secure, parts.hostname, port, path)
    except (KeyError, ValueError):
        pass
    raise ConfigError(
        f"{url!r} is not a broker URL. Write mqtt://HOST:PORT or ws://HOST:PORT/PATH, or with TLS "
        "mqtts:// or wss://."
    )


def client_identifier(access: BrokerAccess, role: str) -> str:
    """Return a client id of 23 letters and digits, which every broker accepts. Restarts keep it.

    Whoever knows an identifier can push its owner off the broker, and access rules do not cover
    that. With the certificate in the hash, one node cannot work out another's.
    """
    certificate = Path(access.cert_file).read_bytes() if access.cert_file else b""
    digest = hashlib.sha256(f"{access.topic_prefix}/{access.run}/{role}".encode() + certificate)
    return "srrw" + digest.hexdigest()[:19]


def credentials(access: BrokerAccess) -> tuple[str | None, str | None]:
    """Return the user name and the password, from the config or else from the environment."""
    username = access.username or os.environ.get(USERNAME_VARIABLE)
    password = os.environ.get(PASSWORD_VARIABLE)
    if access.password_file:
        try:
            password = Path(access.password_file).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise ConfigError(
                f"cannot read the password file {access.password_file}: {cause}."
            ) from None
    if password and not username:
        raise ConfigError(f"MQTT sends no password without a user name. Set {USERNAME_VARIABLE}.")
    return username, password


@functools.cache
def _tls_context(
    ca_file: str | None, cert_file: str | None, key_file: str | None, alpn: str | None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if ca_file:
            # From 3.13 on Python wants extensions that private authorities often lack, such as one
            # made by Mosquitto's manual. The chain, the dates and the host name are still checked.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if cert_file:
            # The empty password turns OpenSSL's prompt for an encrypted key into an error.
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        files = ", ".join(filter(None, (ca_file, cert_file, key_file)))
        raise ConfigError(
            f"cannot load {files}: {error.strerror}. Each must be a readable PEM file, and the "
            "key must be unencrypted and belong to the certificate."
        ) from None
    if alpn:
        context.set_alpn_protocols([alpn])
    return context
