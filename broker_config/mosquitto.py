"""Mosquitto's configuration."""

import os
import shutil

READY_MARK = " running"

QUEUE_BYTES = 256 << 20

_TUNING = """\
# With Nagle's algorithm a hop at QoS 1 takes 44 ms.
set_tcp_nodelay true
# By default Mosquitto queues 1,000 messages and drops the rest silently. 0 should mean no limit,
# but version 2.0.16 then dropped all of them.
max_queued_messages 1000000
max_queued_bytes {queue_bytes}
max_inflight_messages 1000
max_packet_size 1048576
# No session needs to outlast the broker.
persistence false
log_dest stderr
"""


def find() -> str | None:
    # Debian and Homebrew put it in folders that are not on an ordinary user's PATH.
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def local_config(port: int, queue_bytes: int = QUEUE_BYTES) -> str:
    """Return an emulation's configuration, open to anyone who can reach the loopback address."""
    # Started as root, Mosquitto would switch to a user that may not exist; `user root` stops that.
    # Started by anyone else, it ignores the line.
    tuning = _TUNING.format(queue_bytes=queue_bytes)
    return f"listener {port} 127.0.0.1\nallow_anonymous true\nuser root\n{tuning}"


def secured_config(
    port: int,
    folder: str,
    *,
    bind: str | None,
    revokes: bool = False,
    plugin: bool = False,
    keeps_sessions: bool = False,
    queue_bytes: int = QUEUE_BYTES,
) -> str:
    """Return a deployment's configuration: TLS, and client certificates that pick rules by name.

    `folder` is where the broker will find its files. Without `bind` it listens on all addresses.
    With `plugin` it reads the access rules as Mosquitto 2.1 wants to, which 2.0 cannot. With
    `keeps_sessions` it queues messages for an hour for a client that asks for that.
    """
    rules = "plugin mosquitto_acl_file.so\nplugin_opt_acl_file" if plugin else "acl_file"
    revoked = f"crlfile {folder}/revoked.crl\n" if revokes else ""
    expiry = "persistent_client_expiration 1h\n" if keeps_sessions else ""
    return f"""\
listener {port}{f" {bind}" if bind else ""}
cafile {folder}/authority.pem
certfile {folder}/broker.pem
keyfile {folder}/broker.key
{revoked}require_certificate true
use_identity_as_username true
allow_anonymous false
{rules} {folder}/access.rules
{expiry}log_timestamp false
{_TUNING.format(queue_bytes=queue_bytes)}"""
