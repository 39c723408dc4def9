"""`srrw graph`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output, scenarios
from srrw.errors import InputError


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
        Path | None,
        typer.Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf; .csv gets the places."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say how a graph file is read, connected or not."""
    from msgspec.structs import replace

    from srrw.model.graphs.reading import Reading, read_graph
    from srrw.model.scenario.convert import at_key
    from srrw.model.scenario.files import parse
    from srrw.model.scenario.graphs import graph_of
    from srrw.views.report.graph_text import describe, graph_facts

    options.refuse_if_there(draw)
    if draw and draw.suffix not in (".png", ".svg", ".pdf", ".csv"):
        raise InputError(f"--draw takes a name that ends in .png, .svg, .pdf or .csv, not {draw}.")
    given = [
        (["graph", key], value) for key, value in (("weight", weight), ("format", format_)) if value
    ]
    source = scenarios.read_source(file, {"settings": settings}).changed(given)
    with at_key(file):
        scenario = parse({"policy": {}} | source.document)
    table = replace(scenario.graph, links=scenario.links)
    reading = (
        read_graph(source.folder / table.file, table)
        if table.file
        else Reading(graph_of(scenario, source.folder), "scenario")
    )
    if table.component:
        reading = reading._replace(graph=reading.graph.largest_component())
    if draw:
        from srrw.views.report.figures import render
        from srrw.views.report.graph_figure import graph_figure

        draw.write_bytes(render(graph_figure(reading.graph, {}), draw.suffix[1:]))
    if as_json:
        output.print_json(describe(reading))
    else:
        output.say(output.hanging(graph_facts(describe(reading))))
