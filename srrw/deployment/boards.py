"""The folder for a microcontroller: the MicroPython node, its config and its keys."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.config import BrokerAccess
from srrw.deployment.configs import Configs, UrlOf
from srrw.deployment.hosts import Layout, host_word, is_loopback
from srrw.deployment.rights import identity_of
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Files
from srrw.errors import InputError
from srrw.model.scenario.convert import at_key, join
from srrw.model.scenario.model import Model
from srrw.results.runlog.folder import as_json
from srrw.shipped import shipped

POLICIES = ("wac", "credit")
LARGEST_PAYLOAD_BYTES = 5000
_LACKING = {
    "contacts": "graphs that change",
    "on_absence": "graph.avoid_absent",
    "links": "links.impose",
    "handover": "confirmed hand-overs",
}


def folder_of(host: str) -> str:
    return f"boards/{host_word(host)}"


def files(configs: Configs, host: str, url_of: UrlOf) -> Files:
    (node,) = configs.layout.nodes_on(host)
    config = configs.node(node, host, url_of)
    # A board has no folders of the host's, so the user's own files must lie beside the config.
    own = {field: Path(path).name for field, path in config.broker.files.items()}
    config = replace(config, broker=replace(config.broker, **own), first_payload_file=UNSET)
    code = {path.name: path.read_bytes() for path in shipped("deploy/micropython").glob("[!.]*.py")}
    return code | configs.keys(identity_of(node)) | {"config.json": as_json(config)}


def next_steps(folder: Path, layout: Layout) -> Iterator[str]:
    for host in layout.boards:
        yield f"mpremote cp {shlex.quote(str(folder / folder_of(host)))}/* : + reset"


def warnings(model: Model, layout: Layout, settings: Settings) -> Iterator[str]:
    if not layout.boards:
        return
    yield "a board needs a boot.py of yours that joins the network and sets the clock"
    if model.handling:
        yield (
            "a board runs no handler, starts new tokens blank, and drops a token whose payload is "
            f"over {LARGEST_PAYLOAD_BYTES:,} bytes"
        )
    if any(key.endswith("_file") for key in settings.broker):
        yield "copy the files of your broker's login to each board too"


def check(model: Model, layout: Layout, settings: Settings) -> None:
    for host in layout.boards:
        with at_key(join("hosts", host)):
            if problem := next(_problems(model, layout, settings, host), None):
                raise InputError(problem)


def _problems(model: Model, layout: Layout, settings: Settings, host: str) -> Iterator[str]:
    nodes, own = layout.nodes_on(host), layout.hosts[host]
    if len(nodes) != 1:
        yield f"a board runs one node, and this has {len(nodes)}. Name just one."
    if not layout.broker_host or host in (layout.broker_host, layout.monitor_host):
        yield "a board runs no broker and no monitor. Give those to another host."
    if settings.target != "systemd" or layout.brokers != "one":
        yield 'a board needs --target systemd and brokers = "one". Change that, or leave it out.'
    if own.packages or own.devices:
        yield "a board runs no handler. Leave out packages and devices."
    if (policy := model.policy_of(nodes[0]).title) not in POLICIES:
        yield f"a board has the policies wac and credit, and not {policy}. Use one of them."
    rules = model.rules(nodes[0], with_links=model.imposes_links)
    for what in (what for key, what in _LACKING.items() if getattr(rules, key) is not UNSET):
        yield f"a board does not have {what}. Give its node to another host."
    if "urls" in settings.broker:
        yield from _problems_of(BrokerAccess(("",), "run").changed(**settings.broker))
    elif is_loopback(layout.address_of(layout.broker_host)) and not is_loopback(own.address or ""):
        yield f"it cannot reach a broker on loopback. Give {layout.broker_host!r} an address."


def _problems_of(access: BrokerAccess) -> Iterator[str]:
    schemes = {url.partition(":")[0] for url in access.urls}
    if access.alpn or access.proxy or not schemes <= {"mqtt", "mqtts"}:
        yield "a board has no WebSockets, ALPN or proxy. Give it an mqtt:// or mqtts:// broker."
    if "mqtts" in schemes and not access.ca_file:
        yield "a board knows no authorities of its own. Add --ca-file."
