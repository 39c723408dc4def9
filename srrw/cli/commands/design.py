"""`srrw design`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output, scenarios


@options.with_changes
def design(
    scenario: options.Scenario,
    share: Annotated[float, typer.Option(help="The wanted share of steps inside.")] = 0.99,
    recover_within: Annotated[
        int | None,
        typer.Option(min=1, metavar="STEPS", help="The wanted mean time back after a shock."),
    ] = None,
    local_only: Annotated[
        bool, typer.Option("--local-only", help="Never fall back on the monitor's regime.")
    ] = False,
    ignore_faults: Annotated[
        bool, typer.Option("--ignore-faults", help="Leave out the faults, the network and the cap.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For the scenario. Without it, it is printed."),
    ] = None,
    as_json: options.Json = False,
    *,
    changes: scenarios.Changes,
) -> None:
    """Find a policy that keeps a corridor, and write a scenario with it."""
    import msgspec

    from srrw.studies.certification.certify import with_default_corridor
    from srrw.studies.design.acceptance import DesignGoal
    from srrw.studies.design.answer import designed_model, scenario_text
    from srrw.views.report.terminal import keys_text, number, table

    options.refuse_if_there(out)
    source = scenarios.read_source(scenario, changes)
    source.document.setdefault("policy", {})
    model = scenarios.noted(source.model())
    if model.scenario.corridor.levels is None and not source.is_bare_graph:
        with output.certifying() as on_spend:
            model = with_default_corridor(model, on_spend)
    goal = DesignGoal(
        share,
        recover_within,
        local_only,
        ignores_faults=ignore_faults,
        keeps_steps=changes["steps"] is not None,
    )
    result, text = scenarios.find_design(model, goal), None
    if result.found:
        designed = designed_model(model, result, keep_steps=goal.keeps_steps)
        text = scenario_text(designed, result, out.parent if out else Path())
        if out:
            with out.open("x", encoding="utf-8") as file:
                file.write(text)
    if as_json:
        output.print_json(msgspec.structs.asdict(result) | {"scenario": text})
        raise typer.Exit(0 if result.found else 1)
    rows = [
        (
            "*" * (one is result.chosen),
            f"{one.in_corridor:.2%}",
            f"{one.mean_population:.1f}",
            f"{one.forks_per_step:.3g}",
            number(one.recovery_steps, ".0f"),
        )
        for one in result.trials
    ]
    lines = table([("", "inside", "visits a step", "forks a step", "recovery"), *rows])
    policies = ["policy", *(keys_text(one.policy) for one in result.trials)]
    output.say([*map("  ".join, zip(lines, policies, strict=True)), ""] if rows else [])
    output.say([f"wrote {out}", ""] if text and out else [text] if text else [])
    output.headline(
        "found" if result.found else "no policy",
        scenarios.design_reasons(result),
        0 if result.found else 1,
    )
    raise typer.Exit(0 if result.found else 1)
