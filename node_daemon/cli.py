"""`srrw-node CONFIG…`. It uses argparse, so that a node needs no library for its command line."""

import argparse
import asyncio
import logging
import sys
from pathlib import Path

from node_daemon.config import ConfigError, read_config
from node_daemon.host import host
from node_daemon.transport import BrokerError


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="srrw-node",
        description="Run nodes of a self-regulating random walk, each on its own MQTT connection.",
    )
    parser.add_argument("configs", metavar="CONFIG", nargs="+", type=Path, help="a node's config")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        asyncio.run(host([read_config(path) for path in arguments.configs]))
    except (ConfigError, BrokerError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 3)
