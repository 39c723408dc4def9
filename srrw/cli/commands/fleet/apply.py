"""`srrw apply`."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import networks, options, output, scenarios
from srrw.errors import InputError, some, writing_to

if TYPE_CHECKING:
    from srrw.deployment.applying.change import Change
    from srrw.deployment.applying.outcome import Applied

EXIT_CODES = {"planned": 0, "applied": 0, "undone": 1, "waiting": 3, "unfinished": 3}


@options.with_broker
@options.with_changes
def apply(
    folder: Annotated[Path, typer.Argument(metavar="DEPLOYMENT", help="From `srrw deploy`.")],
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help="As for `srrw run`. By default the folder's."),
    ] = None,
    hosts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where new nodes are to run.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the change.")] = False,
    trial_steps: Annotated[
        int | None,
        typer.Option(
            min=0, max=10**6, metavar="N", help="How long to watch it; 0 keeps it unseen."
        ),
    ] = None,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
    broker: options.BrokerOptions,
) -> None:
    """Change a running network's rules, and go back if they fail. Exits with 1 if it did."""
    from srrw.deployment.applying.outcome import carry_out, plan

    if trial_steps is not None and 0 < trial_steps < 10:
        raise InputError("--trial-steps: a trial takes at least 10 steps. Give more, or 0.")
    change = _change(folder, scenario, hosts, changes, broker)
    result, seen = plan(change, trial_steps)
    if as_json:
        output.print_json(result)
    else:
        output.say(output.hanging(_plan_lines(result, change)))
    if dry_run:
        result.reasons = ["nothing was sent or written"]
    else:
        with writing_to(folder), output.progress(None, "step", every_s=10) as show:
            carry_out(
                change,
                result,
                seen,
                lambda one, view: show(
                    int(one.trial.elapsed) if one.trial else 0,
                    f"{one.stage}, {view.tokens.at_least:,} tokens",
                ),
            )
    result.next += [f"srrw apply {shlex.quote(str(folder))}"] * bool(result.next)
    for warning in result.warnings:
        output.note(f"warning: {warning}.")
    if as_json:
        output.print_json(result)
    else:
        output.say([*_result_lines(result), ""])
        output.headline(result.outcome, result.reasons, EXIT_CODES[result.outcome])
    raise typer.Exit(EXIT_CODES[result.outcome])


def _change(
    folder: Path,
    scenario: str | None,
    hosts: Path | None,
    changes: scenarios.Changes,
    broker: options.BrokerOptions,
) -> "Change":
    import asyncio

    from srrw.deployment.applying.change import Change, Rulebook, running_rules
    from srrw.deployment.applying.placing import layout_after, without_gone_nodes
    from srrw.deployment.changes import changed_layout
    from srrw.deployment.deploying import Request, layout_for
    from srrw.deployment.hosts import read_hosts
    from srrw.deployment.migration import read_deployment
    from srrw.studies.certification.certify import certify_for_run

    manifest = read_deployment(folder)
    if not (manifest and manifest.settings):
        raise InputError(f"{folder} holds no deployment. Give the folder that `srrw deploy` wrote.")
    network = networks.network_in(folder / "operator", broker)
    model, was = asyncio.run(running_rules(folder, manifest, network))
    with output.certifying() as on_spend:
        request = Request(was.settings, was.layout, [], manifest, was.corridor_from)
        old = Rulebook(certify_for_run(model, on_spend), request, folder)
    _ = old.terms  # Its code is looked at before the new scenario's is imported.
    if scenario:
        model = networks.deployable_model(scenario, changes)
        corridor_from = networks.corridor_keys(model)
    else:
        model, corridor_from = networks.deployed_model(folder, manifest, changes)
    settings = without_gone_nodes(manifest.settings, model.graph)
    settings = settings.updated({}, hosts=hosts and read_hosts(hosts))
    try:
        layout = layout_after(settings, model.graph, manifest)
        wanted = layout_for(settings, model.graph, manifest) if hosts else layout
    except InputError as error:
        where = hosts or f"the hosts that {folder} remembers (--hosts FILE replaces them)"
        raise InputError(f"{where}: {error}") from None
    for line in changed_layout(layout, wanted):
        output.note(f"note: this is left for `srrw deploy`: {line}.")
    request = Request(settings, layout, [], manifest, corridor_from)
    with output.certifying() as on_spend:
        return Change(old, Rulebook(certify_for_run(model, on_spend), request, folder), network)


def _plan_lines(result: "Applied", change: "Change") -> Iterator[str]:
    from srrw.views.report.certificate_text import certificate_facts, conclusions
    from srrw.views.report.terminal import fact

    yield from (fact("change", line) for line in result.changes or ["none"])
    yield from certificate_facts(certificate := result.certificate)
    word = "yes" if certificate.certified else "no"
    yield fact("certified", f"{word}: {'; '.join(conclusions(certificate))}")
    for host, needs in result.needs.items():
        yield fact("roll out", f"{host!r} first, for {', '.join(needs)}")
    if result.trial_steps and not result.needs:
        seconds = result.trial_steps * change.new.certified.spec.slot_s
        yield fact("trial", f"{result.trial_steps:,} steps, {seconds:.0f} s, or up to twice that")


def _result_lines(result: "Applied") -> Iterator[str]:
    from srrw.views.report.terminal import fact

    if result.away:
        yield fact("away", f"{some(result.away)}, which catch up when they return")
    if result.lost is not None:
        yield fact("lost", f"{result.lost:,} of the tokens meanwhile")
    if result.next:
        yield from ("", "Next:", *(f"  {command}" for command in result.next))
