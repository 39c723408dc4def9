"""`srrw certify`."""

from typing import Annotated

import typer

from srrw.cli import options, output, scenarios


@options.with_changes
def certify(
    scenario: options.Scenario,
    extinction_within: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**9, metavar="STEPS", help="Also estimate the chance of dying out so soon."
        ),
    ] = None,
    with_faults: Annotated[
        bool, typer.Option("--with-faults", help="Bound the share inside under its faults.")
    ] = False,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Work out the corridor and its margins, and bound by simulation how well it holds."""
    from srrw.studies.certification.certify import certificate_of
    from srrw.views.report.certificate_text import certificate_facts, conclusions, level_table

    model = scenarios.load_model(scenario, changes)
    with output.certifying() as on_spend:
        certificate = certificate_of(model, extinction_within, on_spend, with_faults=with_faults)
    exit_code = 0 if certificate.certified else 1
    if as_json:
        output.print_json(certificate)
    else:
        facts = output.hanging(certificate_facts(certificate))
        output.say([*level_table(certificate), "", *facts, ""])
        word = "not certified" if exit_code else "certified"
        output.headline(word, conclusions(certificate), exit_code)
    raise typer.Exit(exit_code)
