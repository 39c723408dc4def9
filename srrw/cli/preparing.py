"""The commands that come before a run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from srrw.cli import options, output, scenarios
from srrw.errors import InputError

if TYPE_CHECKING:
    from srrw.scenario.model import Model


@options.with_changes
def certify(
    scenario: options.Scenario = "demo",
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


@options.with_changes
def design(
    scenario: Annotated[str, typer.Argument(metavar="GRAPH_OR_SCENARIO")] = "demo",
    share: Annotated[float, typer.Option(help="The wanted share of steps inside.")] = 0.99,
    recover_within: Annotated[
        int | None,
        typer.Option(min=1, metavar="STEPS", help="The wanted mean time back after a shock."),
    ] = None,
    local_only: Annotated[
        bool, typer.Option("--local-only", help="Never fall back on the monitor's regime.")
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

    from srrw.designer.search import DesignGoal, designed_model, scenario_text
    from srrw.report.terminal import number, table

    options.refuse_if_there(out)
    source = scenarios.read_source(scenario, changes)
    model = scenarios.noted(source.model())
    result, text = scenarios.find_design(model, DesignGoal(share, recover_within, local_only)), None
    if result.found:
        designed = designed_model(model, result, keep_steps=changes["steps"] is not None)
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
    policies = ["policy", *(scenarios.policy_text(one.policy) for one in result.trials)]
    output.say([*map("  ".join, zip(lines, policies, strict=True)), ""] if rows else [])
    output.say([f"wrote {out}", ""] if text and out else [text] if text else [])
    output.headline(
        "found" if result.found else "no policy",
        scenarios.design_reasons(result),
        0 if result.found else 1,
    )
    raise typer.Exit(0 if result.found else 1)


def graph(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A graph file, or a scenario.")],
    weight: Annotated[
        str | None, typer.Option(metavar="NAME", help="The attribute or column with the weights.")
    ] = None,
    format_: Annotated[
        str | None, typer.Option("--format", metavar="NAME", help="Instead of the one detected.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="graph.KEY=VALUE", help="Any other option for reading."),
    ] = None,
    draw: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say how a graph file is read, connected or not."""
    from srrw.graphs.reading import read_graph
    from srrw.report.graph_text import describe, graph_facts
    from srrw.scenario.convert import at_key
    from srrw.scenario.files import parse
    from srrw.scenario.model import graph_of

    options.refuse_if_there(draw)
    if draw and draw.suffix not in (".png", ".svg", ".pdf"):
        raise InputError(f"--draw takes a name that ends in .png, .svg or .pdf, not {draw}.")
    given = [
        (["graph", key], value) for key, value in (("weight", weight), ("format", format_)) if value
    ]
    source = scenarios.read_source(file, {"settings": settings}).changed(given)
    with at_key(file):
        table = parse(source.document).graph
    read, kind = (
        read_graph(source.folder / table.file, table)
        if table.file
        else (graph_of(table, source.folder), "scenario")
    )
    read = read.largest_component() if table.component else read
    if draw:
        from srrw.report.figures import render
        from srrw.report.graph_figure import graph_figure

        draw.write_bytes(render(graph_figure(read, {}), draw.suffix[1:]))
    if as_json:
        output.print_json(describe(read, kind))
    else:
        output.say(output.hanging(graph_facts(describe(read, kind))))


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("scenario.toml"),
    schema: Annotated[
        bool, typer.Option("--schema", help="Also write a JSON Schema beside it, for editors.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented scenario to start from."""
    from srrw.runlog.folder import as_json as encode
    from srrw.scenario.starter import STARTER, json_schema

    files = {file: STARTER.encode()}
    if schema:
        files = {file: b"#:schema scenario.schema.json\n" + files[file]}
        files[file.with_name("scenario.schema.json")] = encode(json_schema())
    for path in files:
        options.refuse_if_there(path)
    for path, content in files.items():
        path.write_bytes(content)
    if as_json:
        output.print_json({"files": list(map(str, files))})
    else:
        output.say(f"wrote {path}" for path in files)
