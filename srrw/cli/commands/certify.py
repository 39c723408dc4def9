"""`srrw certify`."""

from typing import TYPE_CHECKING, NoReturn

import typer

from srrw.cli import options, output, scenarios

if TYPE_CHECKING:
    from srrw.scenario.model import Model


@options.with_changes
def certify(
    scenario: options.Scenario,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Work out the margins, the corridor, the forecast and the limits."""
    from srrw.report.certificate_text import certificate_facts, margin_table
    from srrw.theory.certificate import certify as work_out
    from srrw.theory.theory import Theory

    model = scenarios.load_model(scenario, changes)
    if not model.is_table:
        _show_measured(model, as_json=as_json)
    certificate = work_out(Theory(model))
    exit_code = 0 if certificate.certified else 1
    if as_json:
        output.print_json(certificate)
    else:
        output.say(
            [*margin_table(certificate), "", *output.hanging(certificate_facts(certificate)), ""]
        )
        meaning = (
            f"the population keeps returning to {list(certificate.corridor or ())}, "
            "though it need not stay inside"
        )
        output.headline(
            "not certified" if exit_code else "certified",
            certificate.reasons or [meaning],
            exit_code,
        )
    raise typer.Exit(exit_code)


def _show_measured(model: "Model", *, as_json: bool) -> NoReturn:
    from srrw.certification.measured import measure
    from srrw.report.terminal import number, table

    result = measure(model)
    if as_json:
        output.print_json(result)
    else:
        shown = result.measured_drift[:: 1 + len(result.measured_drift) // 25]
        rows = [
            (row.z, row.steps, f"{row.mean:+.4f}", number(row.standard_error, ".4f"))
            for row in shown
        ]
        output.say([*table([("tokens", "steps", "measured drift", "standard error"), *rows]), ""])
        output.headline("not certified", result.reasons, 1)
    raise typer.Exit(1)
