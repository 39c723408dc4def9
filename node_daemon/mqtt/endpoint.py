"""Turns a `BrokerAccess` into hosts, ports, TLS contexts, a login and a client identifier."""

import functools
import hashlib
import os
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from node_daemon.config import BrokerAccess
from node_daemon.errors import ConfigError

USERNAME_VARIABLE = "SRRW_MQTT_USERNAME"
PASSWORD_VARIABLE = "SRRW_MQTT_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Endpoint(NamedTuple):
    url: str
    host: str
    port: int
    tls: ssl.SSLContext | None


def endpoints(access: BrokerAccess) -> list[Endpoint]:
    found = []
    for url in access.urls:
        secure, host, port = parse_url(url)
        if not secure and (access.ca_file or access.cert_file):
            raise ConfigError(f"{url} is not encrypted, so it uses no certificate. Write mqtts://.")
        tls = _tls_context(access.ca_file, access.cert_file, access.key_file) if secure else None
        found.append(Endpoint(url, host, port, tls))
    return found


def parse_url(url: str) -> tuple[bool, str, int]:
    """Whether a broker's URL asks for TLS, its host and its port."""
    if "@" in url:
        # The message leaves the URL out, as it holds a secret.
        raise ConfigError(
            "a broker's URL may hold no user name or password, since others can read command "
            f"lines. Put them in {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}."
        )
    try:
        parts = urlsplit(url)
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
        extra = parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and port and not extra:
            parts.hostname.encode("idna")
            return parts.scheme == "mqtts", parts.hostname, port
    except (KeyError, ValueError):
        pass
    raise ConfigError(f"{url!r} is not a broker URL. Write mqtt://HOST:PORT or mqtts://HOST:PORT.")


def client_identifier(access: BrokerAccess, role: str) -> str:
    """An MQTT client id of 23 letters and digits, which every broker accepts. Restarts keep it.

    Whoever knows an identifier can push its owner off the broker, and access rules do not cover
    that. With the certificate in the hash, one node cannot work out another's.
    """
    certificate = Path(access.cert_file).read_bytes() if access.cert_file else b""
    digest = hashlib.sha256(f"{access.topic_prefix}/{access.run}/{role}".encode() + certificate)
    return "srrw" + digest.hexdigest()[:19]


def credentials(access: BrokerAccess) -> tuple[str | None, str | None]:
    """The user name and the password: from the config if it gives them, else the environment."""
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
    ca_file: str | None, cert_file: str | None, key_file: str | None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            # The empty password turns OpenSSL's prompt for an encrypted key into an error.
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        files = ", ".join(filter(None, (ca_file, cert_file, key_file)))
        raise ConfigError(
            f"cannot load {files}: {error.strerror}. Each must be a readable PEM file, and the "
            "key must be unencrypted and belong to the certificate."
        ) from None
    return context
