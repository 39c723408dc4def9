"""`srrw deploy`: from a certified scenario and a layout of hosts to a folder of bundles."""

import contextlib
import dataclasses
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from broker_config.certificates import Authority
from node_daemon.config import BrokerAccess
from node_daemon.errors import ConfigError
from node_daemon.mqtt.endpoint import check_access
from srrw.deployment import boards, changes, compose, systemd
from srrw.deployment.configs import Configs
from srrw.deployment.hosts import Layout, on_one_machine, with_nodes_placed
from srrw.deployment.rights import MONITOR, OPERATOR, Table, identity_of
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Deployed, Manifest, open_tree, write_tree
from srrw.errors import InputError, some, suggest
from srrw.model.graphs.graph import Graph
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.code.user_code import import_user_code
from srrw.model.scenario.model import Model
from srrw.results.runlog.folder import SCENARIO

DEFAULT_SLOT_MS = 250.0
"""Longer than a hop over Wi-Fi and TLS, so that a step is usually one slot."""

TARGETS = {"systemd": systemd, "compose": compose}


class Request(NamedTuple):
    settings: Settings
    layout: Layout
    rotate: list[str]
    """Nodes, hosts, `monitor` or `operator`."""
    earlier: Manifest | None
    """Of the deployment that the folder holds."""
    corridor_from: dict[str, float] | None
    revision: int | None = None
    """For the rules that change. By default it follows from the time."""
    kept_rights: Sequence[Mapping[str, Table]] = ()
    before: Deployed | UnsetType | None = UNSET
    """What the hosts may still run. By default it is what a new scenario replaces."""


class Written(Struct):
    run: str
    bundles: list[str]
    next: list[str]
    warnings: list[str]
    changes: list[str] | None = None
    """None for a new deployment, as are the next two."""
    roll_out: list[str] | None = None
    uninstall: dict[str, list[str]] | None = None


def free_running(model: Model) -> Model:
    if model.scenario.timing.mode != "free":
        raise InputError(
            f"{model.name}: a deployment's nodes keep their own time, so it runs in free mode only."
        )
    timing = replace(
        model.scenario.timing, slot_ms=model.scenario.timing.slot_ms or DEFAULT_SLOT_MS
    )
    return dataclasses.replace(model, scenario=replace(model.scenario, timing=timing))


def layout_for(settings: Settings, graph: Graph, earlier: Manifest | None) -> Layout:
    if settings.nodes_per_container and (settings.hosts or settings.target != "compose"):
        raise InputError("--nodes-per-container is for --target compose without --hosts.")
    if settings.hosts is None:
        return on_one_machine(graph, settings.nodes_per_container)
    return with_nodes_placed(settings.hosts, graph, earlier.layout if earlier else None)


def revision_now() -> int:
    """Return a number for new rules: the date and time, and a digit to count on with."""
    return int(time.strftime("%Y%m%d%H%M%S0", time.gmtime()))


def deployed_in(folder: Path, manifest: Manifest | None) -> Deployed | None:
    stored = folder / "operator" / SCENARIO
    if not (manifest and manifest.settings and manifest.layout and stored.exists()):
        return None
    scenario = stored.read_text("utf-8")
    return Deployed(scenario, manifest.settings, manifest.layout, manifest.corridor_from)


def configs_for(certified: CertifiedScenario, request: Request, folder: Path) -> Configs:
    """Check the request, and return what makes its files. A new deployment's folder is made."""
    settings, layout = request.settings, request.layout
    _check(certified, request)
    default = TARGETS[settings.target].broker_url(layout, layout.broker_host)
    urls = settings.broker.get("urls") or [default]
    access = BrokerAccess(tuple(urls), secrets.token_hex(6)).changed(**settings.broker)
    try:
        check_access(access)
    except ConfigError as error:
        way_out = " Or drop remembered options with --forget-options." if request.earlier else ""
        raise InputError(f"{error}{way_out}") from None
    on_disk = open_tree(folder, access.run)
    if "run" not in settings.broker:
        access = replace(access, run=on_disk.run)
    authority = None if "urls" in settings.broker else Authority(folder / "authority")
    revision = request.revision or (revision_now() if on_disk.files else 0)
    return Configs(
        certified, access, authority, settings, layout, folder, revision, request.kept_rights
    )


def write_deployment(certified: CertifiedScenario, request: Request, folder: Path) -> Written:
    """Write the bundles. An earlier deployment in the folder keeps its run name and identities."""
    settings, layout, target = request.settings, request.layout, TARGETS[request.settings.target]
    configs = configs_for(certified, request, folder)
    access, authority = configs.access, configs.authority
    rotated = _rotate(authority, certified.model.graph, request) if authority else []
    files, replaced = target.files(configs, layout), deployed_in(folder, request.earlier)
    old_scenario, before = replaced.scenario.encode() if replaced else b"", request.before
    if before is UNSET:
        is_kept = old_scenario == configs.scenario
        before = request.earlier.before if request.earlier and is_kept else replaced
    new = Manifest(
        run=access.run,
        settings=settings,
        layout=layout,
        corridor_from=request.corridor_from,
        before=before,
    )
    new = write_tree(folder, new, files)
    if target is compose:
        compose.hand_over(folder, files)
    bundles = dict.fromkeys(name.partition("/config/")[0] for name in files if "/config/" in name)
    warnings = [*_warnings(certified.model, layout), *_rotation_warnings(request)]
    warnings += boards.warnings(certified.model, layout, settings)
    bundles |= dict.fromkeys(map(boards.folder_of, layout.boards))
    written = Written(
        access.run, [*bundles, "operator"], target.next_steps(folder, layout), warnings
    )
    if (old := request.earlier) and old.settings and old.layout:
        written.changes = [
            *changes.changed_scenario(old_scenario, configs.scenario),
            *changes.changed_own_files(old, new),
            *changes.changed_settings(old.settings, settings),
            *changes.changed_layout(old.layout, layout),
            *([f"new keys for {some(rotated)}; the old ones are revoked"] if rotated else []),
        ]
        written.roll_out = changes.to_roll_out(old, new)
        written.uninstall = changes.to_uninstall(old, new)
    return written


def _rotate(authority: Authority, graph: Graph, request: Request) -> list[str]:
    """Revoke the keys to rotate, and return their identities. All names are checked first."""
    identities = dict.fromkeys(
        identity
        for name in request.rotate
        for identity in _identities(name, authority, graph, request)
    )
    for identity in identities:
        authority.revoke(identity)
    return list(identities)


def _identities(name: str, authority: Authority, graph: Graph, request: Request) -> list[str]:
    """Return the identities that a name given to `--rotate` stands for.

    A name may stand for several things, and then all are rotated. A host stands for the keys that
    it had before this deployment, so that it can be dropped from the hosts file at once.
    """
    layout = (request.earlier and request.earlier.layout) or request.layout
    found = [identity_of(name), *([name] if name in (MONITOR, OPERATOR) else [])]
    with contextlib.suppress(InputError):
        found.append(identity_of(graph.find(name)))
    if name in (layout := layout.named_as([name])).hosts:
        found += map(identity_of, layout.nodes_on(name))
        found += [MONITOR] * (name == layout.monitor_host and request.settings.target == "systemd")
    if known := [identity for identity in found if authority.has(identity)]:
        return known
    choices = [*layout.hosts, MONITOR, OPERATOR, *graph.names]
    raise InputError(
        f"--rotate: no node, host or role {name!r} has a key. {suggest(name, choices)}"
    )


def _rotation_warnings(request: Request) -> Iterator[str]:
    layout = request.earlier and request.earlier.layout
    if not layout or request.settings.target != "systemd":
        return
    hosts = layout.named_as(request.rotate).broker_bundles.keys() & request.rotate
    if hosts and layout.brokers == "per-host":
        yield (
            "that host also has its own broker's key, which cannot be revoked. If it was stolen, "
            "give the host's nodes to one with another address"
        )
    elif hosts:
        yield (
            "that host also has the broker's key, which cannot be revoked. If it was stolen, "
            "deploy to a new folder"
        )


def _warnings(model: Model, layout: Layout) -> Iterator[str]:
    if model.scenario.network:
        yield "[network] is for `srrw run` and `srrw simulate`; a deployment goes by --hosts"
    if layout.brokers == "per-host" and not model.confirms:
        yield (
            "tokens that are sent to a host that is down or cut off are lost. To keep them, set "
            'tokens.handover = "confirmed"'
        )
    if layout.brokers == "per-host":
        yield from _splitting_hosts(model.graph, layout)
    if model.needs_regime:
        centre = ", so the network still has a centre" if layout.brokers == "per-host" else ""
        yield (
            f"this policy leans on the monitor for its regime{centre}. While the monitor is away, "
            "nodes fall back to a local rule, which keeps the corridor only roughly. For a policy "
            "that needs no monitor, try `srrw design --local-only`"
        )
    if model.imposes_links:
        yield "with links.impose, the nodes lose and delay tokens on top of what real links do"
    if model.keeps_payloads:
        yield "payload.keep is for `srrw run` and `srrw simulate`; from a deployment, `srrw get`"
    if model.handling and model.handling.handler and not model.is_durable:
        yield (
            "a power cut erases the handler's work, and new tokens start blank. To keep it, set "
            "payload.durable = true"
        )
    if model.scenario.adversary:
        yield "the adversary counts for the certificate, and no deployed node is one of its traps"
    if model.scenario.timing.pace == "clock":
        yield 'with timing.pace = "clock", a slow network adds tokens, and overload can run away'


def _splitting_hosts(graph: Graph, layout: Layout) -> Iterator[str]:
    cut_off = {host: graph.cut_off_without(layout.nodes_on(host)) for host in layout.hosts}
    if hosts := [host for host, nodes in cut_off.items() if nodes]:
        others = f", and the loss of {some(hosts[1:])} splits it too" if hosts[1:] else ""
        yield (
            f"without the host {hosts[0]!r}, the graph falls apart and cuts off "
            f"{some(cut_off[hosts[0]])}{others}. Move nodes, or add edges"
        )


def _check(certified: CertifiedScenario, request: Request) -> None:
    if certified.scenario.faults:
        raise InputError(
            f"{certified.model.name}: faults: a deployment's nodes share no step count, so faults "
            "cannot be scheduled. Add --set 'faults=[]' --allow-faults, and send them with "
            "`srrw inject`."
        )
    import_user_code(certified.model)
    broker = request.settings.broker
    if certified.model.needs_regime and not request.settings.monitor:
        raise InputError(
            "this policy takes its regime from the monitor. Give --monitor, or use one that needs "
            "none, such as credit."
        )
    if request.rotate and "urls" in broker:
        raise InputError("--rotate: your own broker's logins are not srrw's. Replace them there.")
    if request.rotate and request.earlier is None:
        raise InputError("--rotate: there is no deployment yet. Give its folder with --out.")
    for key, path in ((key, str(one)) for key, one in broker.items() if key.endswith("_file")):
        if not path.isprintable() or path.endswith(("\\", " ")):
            raise InputError(f"--{key.replace('_', '-')}: a unit cannot name {path!r}. Rename it.")
    login = [key for key in broker if key not in ("urls", "run", "topic_prefix")]
    if login and "urls" not in broker:
        raise InputError(
            f"--{login[0].replace('_', '-')} is for a broker of your own. Add --broker URL."
        )
    if "urls" in broker and request.layout.brokers == "per-host":
        raise InputError(
            'with brokers = "per-host", srrw writes a broker for each host. Leave out that key, or '
            "--broker, which --forget-options drops from an earlier deployment."
        )
    boards.check(certified.model, request.layout, request.settings)
    TARGETS[request.settings.target].check(request.layout)
