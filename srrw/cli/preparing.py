"""The commands that need no run."""

import typer

from srrw.cli import options, output


def certify(
    scenario: options.Scenario = "demo",
    method: options.Method = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Work out the margins, the corridor and the forecast."""
    from srrw.report.certificate_text import certificate_lines
    from srrw.theory.certificate import Theory

    certificate = Theory(options.load_model(scenario, settings, method=method)).certificate
    exit_code = 0 if certificate.certified else 1
    if as_json:
        output.print_json(certificate)
    else:
        output.say([*certificate_lines(certificate), ""])
        reasons = certificate.reasons or [f"the corridor {list(certificate.corridor or ())}"]
        output.headline(
            "certified" if certificate.certified else "not certified", reasons, exit_code
        )
    raise typer.Exit(exit_code)
