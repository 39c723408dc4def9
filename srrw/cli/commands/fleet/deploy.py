"""`srrw deploy`."""

import enum
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import networks, options, output, scenarios
from srrw.errors import InputError, some, writing_to

if TYPE_CHECKING:
    from srrw.deployment.deploying import Written
    from srrw.deployment.settings import Settings


class Platform(enum.StrEnum):
    SYSTEMD = "systemd"
    COMPOSE = "compose"


@options.with_broker
@options.with_changes
def deploy(
    context: typer.Context,
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCENARIO]",
            help="As for `srrw run`. By default the one deployed before, or else the demo.",
        ),
    ] = None,
    target: Annotated[
        Platform | None, typer.Option(help="What runs the daemons; systemd by default.")
    ] = None,
    hosts: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Which nodes run where. Without it, all on one host."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder, or an earlier deployment's.")
    ] = Path("deployment"),
    nodes_per_container: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For Compose, instead of a hosts file.")
    ] = None,
    allow_faults: Annotated[
        bool | None,
        typer.Option("--allow-faults/--no-allow-faults", help="Let the operator inject faults."),
    ] = None,
    allow_new_edges: Annotated[
        bool | None,
        typer.Option(
            "--allow-new-edges/--no-allow-new-edges",
            help="Let any node write to any other, so that a new edge needs no access rule.",
        ),
    ] = None,
    monitor: Annotated[
        bool | None,
        typer.Option("--monitor/--no-monitor", help="Whether the network is meant to have one."),
    ] = None,
    rotate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Revoke and replace the key of a node, of all on a host, or of `monitor` or "
            "`operator`. May be repeated.",
        ),
    ] = None,
    forget_options: Annotated[
        bool, typer.Option("--forget-options", help="Use no option of the earlier deployment.")
    ] = False,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
    broker: options.BrokerOptions,
) -> None:
    """Write a bundle for each host, with a secured broker and a monitor.

    A deployment remembers its hosts, its broker and the options that are not about the scenario.
    """
    from msgspec.structs import replace

    from srrw.deployment.deploying import Request, layout_for, write_deployment
    from srrw.deployment.hosts import read_hosts
    from srrw.deployment.migration import read_deployment
    from srrw.deployment.settings import Settings

    try:
        earlier = read_deployment(out)
    except InputError:
        if not forget_options:
            raise
        earlier = None
    remembered = (earlier and not forget_options and earlier.settings) or Settings()
    settings = remembered.updated(
        broker,
        target=target and target.value,
        hosts=hosts and read_hosts(hosts),
        nodes_per_container=nodes_per_container,
        allow_faults=allow_faults,
        allow_new_edges=allow_new_edges,
        monitor=monitor,
    )
    if earlier and earlier.layout:
        names = settings.hosts.hosts if settings.hosts else ()
        earlier = replace(earlier, layout=earlier.layout.named_as(names))
    if earlier and not scenario:
        model, corridor_from = networks.deployed_model(out, earlier, changes)
        if kept := sorted(path.name for path in (out / "operator").rglob("*.py")):
            output.note(
                f"note: this keeps {some(kept)} as deployed. For an edit, name the scenario."
            )
    else:
        model = networks.deployable_model(options.or_demo(context, scenario), changes)
        corridor_from = networks.corridor_keys(model)
    try:
        layout = layout_for(settings, model.graph, earlier)
    except InputError as error:
        if settings.hosts is None or settings.nodes_per_container:
            raise
        where = hosts or f"the hosts that {out} remembers (--hosts FILE replaces them)"
        raise InputError(f"{where}: {error}") from None
    request = Request(settings, layout, rotate or [], earlier, corridor_from)
    with writing_to(out):
        written = write_deployment(scenarios.certify_and_warn(model, ends=False), request, out)
    for warning in written.warnings:
        output.note(f"warning: {warning}")
    if as_json:
        output.print_json(written)
    else:
        output.say(_describe(written, out, settings, list(layout.hosts)))


def _describe(
    written: "Written", out: Path, settings: "Settings", hosts: list[str]
) -> Iterator[str]:
    from srrw.deployment.hosts import host_word
    from srrw.views.report.terminal import fact

    yield f"wrote {len(written.bundles)} bundles to {out}, for the run {written.run}."
    yield fact("hosts", some(hosts))
    folders = {bundle.partition("/")[2] for bundle in written.bundles}
    if renamed := [host for host in hosts if host_word(host) in folders - {host}]:
        yield fact("folders", f"{some([*map(host_word, renamed)])}, for {some(renamed)}")
    yield fact("options", ", ".join(map(" ".join, settings.as_options().items())))
    if written.changes is not None:
        unnamed = "only srrw's code or the certificates" if written.roll_out else "nothing"
        yield from (fact("changed", line) for line in written.changes or [unnamed])
        yield fact(
            "roll out", some(written.roll_out or [], 100) or "no host differs from the last deploy"
        )
    for host, services in (written.uninstall or {}).items():
        yield fact(
            "uninstall", f"{' and '.join(services)} on {host!r}: sudo ./install.sh --uninstall"
        )
    yield from ("", "Next:", *(f"  {command}" for command in written.next))
