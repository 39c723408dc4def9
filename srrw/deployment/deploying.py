"""`srrw deploy`: from a certified scenario and a layout of hosts to a folder of bundles."""

import dataclasses
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from broker_config.certificates import Authority, DamagedError
from node_daemon.config import BrokerAccess
from node_daemon.mqtt.endpoint import parse_url
from srrw.deployment import compose, systemd
from srrw.deployment.configs import Configs
from srrw.deployment.hosts import Layout
from srrw.deployment.tree import open_tree, write_tree
from srrw.errors import InputError
from srrw.plan.certified_scenario import CertifiedScenario
from srrw.scenario.model import Model
from srrw.scenario.user_code import import_user_code

DEFAULT_SLOT_MS = 250.0
"""Longer than a hop over Wi-Fi and TLS, so that a step is usually one slot."""

_TARGETS = {"systemd": systemd, "compose": compose}


class Request(NamedTuple):
    target: str
    layout: Layout
    allow_faults: bool
    broker: dict[str, Any]
    """Fields of `BrokerAccess` that the user gave. With `urls`, the broker is the user's own."""


class Written(Struct):
    run: str
    bundles: list[str]
    next: list[str]
    warnings: list[str]


def free_running(model: Model) -> Model:
    if model.scenario.timing.mode != "free":
        raise InputError(
            f"{model.name}: a deployment's nodes keep their own time, so it runs in free mode only."
        )
    timing = replace(
        model.scenario.timing, slot_ms=model.scenario.timing.slot_ms or DEFAULT_SLOT_MS
    )
    return dataclasses.replace(model, scenario=replace(model.scenario, timing=timing))


def write_deployment(certified: CertifiedScenario, request: Request, folder: Path) -> Written:
    """Writing to an earlier deployment's folder keeps its run name and its identities."""
    _check(certified, request)
    target, own_broker = _TARGETS[request.target], bool(request.broker["urls"])
    access = BrokerAccess(
        tuple(request.broker["urls"] or [target.broker_url(request.layout)]), secrets.token_hex(6)
    )
    access = access.changed(**request.broker)
    earlier = open_tree(folder, access.run)
    access = replace(access, run=request.broker["run"] or earlier.run)
    try:
        authority = None if own_broker else Authority(folder / "authority")
        files = target.files(
            Configs(certified, access, authority, request.allow_faults), request.layout
        )
    except DamagedError as error:
        raise InputError(str(error)) from None
    write_tree(folder, earlier, access.run, files)
    if target is compose:
        compose.hand_over(folder, files)
    bundles = dict.fromkeys(name.partition("/config/")[0] for name in files if "/config/" in name)
    return Written(
        access.run,
        [*bundles, "operator"],
        target.next_steps(folder),
        list(_warnings(certified.model)),
    )


def _warnings(model: Model) -> Iterator[str]:
    if model.needs_regime:
        yield (
            "this policy leans on the monitor for its regime. While the monitor is away, nodes "
            "fall back to a local rule, which keeps the corridor only roughly. For a policy that "
            "needs no monitor, try `srrw design --local-only`"
        )
    if model.scenario.timing.pace == "clock":
        yield 'with timing.pace = "clock", a slow network adds tokens, and overload can run away'


def _check(certified: CertifiedScenario, request: Request) -> None:
    if certified.scenario.faults:
        raise InputError(
            f"{certified.model.name}: faults: a deployment's nodes share no step count, so faults "
            "cannot be scheduled. Add --set 'faults=[]' --allow-faults, and send them with "
            "`srrw inject`."
        )
    import_user_code(certified.model)
    for url in request.broker["urls"] or ():
        parse_url(url)
    login = [
        key
        for key, value in request.broker.items()
        if value and key not in ("urls", "run", "topic_prefix")
    ]
    if login and not request.broker["urls"]:
        raise InputError(
            f"--{login[0].replace('_', '-')} is for a broker of your own. Add --broker URL."
        )
    if request.target == "systemd":
        for host in request.layout.hosts:
            request.layout.address_of(host)
