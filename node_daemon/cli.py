"""`srrw-node CONFIG…`. It uses argparse, so that a node needs no library for its command line."""

import argparse
import asyncio
import logging
import os
import sys
import traceback
from pathlib import Path

from msgspec.structs import replace

from node_daemon import __version__
from node_daemon.config import MODULE_PATH_VARIABLE, NodeConfig, read_config
from node_daemon.errors import BrokerError, ConfigError, PolicyError, unexpected_text
from node_daemon.logs import date_the_log
from node_daemon.mqtt.endpoint import PASSWORD_VARIABLE, USERNAME_VARIABLE
from node_daemon.runtime.host import host


def main() -> None:
    arguments = vars(_parser().parse_args())
    paths, health_file = arguments.pop("configs"), arguments.pop("health_file")
    state_dir = arguments.pop("state_dir")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    date_the_log()
    sys.path += filter(None, os.environ.get(MODULE_PATH_VARIABLE, "").split(os.pathsep))
    try:
        configs = [config for path in paths for config in _read(path)]
        configs = [replace(config, broker=config.broker.changed(**arguments)) for config in configs]
        asyncio.run(host(configs, health_file, state_dir))
    except (ConfigError, BrokerError, PolicyError) as error:
        print(f"error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 3)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Also a policy's `sys.exit`, which would pick the exit code.
        traceback.print_exc()
        print(f"error: {unexpected_text(error)}", file=sys.stderr)
        sys.exit(3)


def _read(path: Path) -> list[NodeConfig]:
    files = sorted(path.glob("[!.]*.json")) if path.is_dir() else [path]
    if not files:
        raise ConfigError(f"{path} holds no .json file. Give a bundle's config folder.")
    return [read_config(file) for file in files]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="srrw-node",
        description="Run nodes of a self-regulating random walk, each on its own MQTT connection.",
    )
    add = parser.add_argument
    add("--version", action="version", version=f"srrw-node {__version__}")
    add(
        "configs",
        metavar="CONFIG",
        nargs="+",
        type=Path,
        help="a node's config, or a folder of them",
    )
    add(
        "--health-file",
        metavar="FILE",
        type=Path,
        help="a file to touch every 5 s while all nodes are connected",
    )
    add(
        "--state-dir",
        metavar="DIR",
        type=Path,
        help="a folder for what the nodes remember across a restart: payloads and tokens",
    )
    add = parser.add_argument_group("options that override the configs").add_argument
    add(
        "--broker",
        dest="urls",
        metavar="URL",
        action="append",
        help="the broker's URL; repeat it to name brokers to fail over to",
    )
    add("--run", metavar="NAME", help="the run's name, which is part of every topic")
    add("--topic-prefix", metavar="PREFIX")
    add("--username", metavar="NAME", help=f"or set {USERNAME_VARIABLE}")
    add("--password-file", metavar="FILE", type=Path, help=f"or set {PASSWORD_VARIABLE}")
    add("--ca-file", metavar="FILE", type=Path, help="the certificate authority to trust")
    add("--cert-file", metavar="FILE", type=Path, help="a client certificate")
    add("--key-file", metavar="FILE", type=Path, help="its private key")
    add("--alpn", metavar="NAME", help="the protocol to name in the TLS handshake")
    add("--proxy", metavar="URL", help="http://HOST:PORT or socks5://HOST:PORT")
    return parser
