"""`srrw reproduce`: the paper's panels and claims, as files."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from srrw.paper.experiments import Claim, Paper, Remark
from srrw.paper.parameters import Parameter, parameters
from srrw.results.csv_files import csv_text
from srrw.views.report import panels
from srrw.views.report.figures import save
from srrw.views.report.graph_figure import graph_figure

PARTS = ("examples", "drift_corridor", "finite_cost", "reaction_limit", "hysteresis")

GRAPH_NOTE = (
    "The paper publishes neither its edges nor its policy's parameters. The graph here is srrw's "
    "own modular52, of the same description, so results agree only qualitatively."
)


class Reproduction(NamedTuple):
    claims: list[Claim]
    remarks: list[Remark]
    parameters: list[Parameter]


def reproduce(folder: Path, runs: int, seed: int, progress: Callable[[int], None]) -> Reproduction:
    paper, result = Paper(runs, seed), Reproduction([], [], parameters(runs, seed))
    model = paper.certified().model
    figure = graph_figure(model.graph, model.scenario.traps)
    edges = ([model.graph.names[end] for end in edge] for edge in model.graph.ends)
    figure.rows = [["source", "target"], *edges]
    for name in ("1a-graph", "2a-graph"):
        save(figure, folder / name, ("pdf", "png", "csv"))
    for done, part in enumerate(PARTS, start=1):
        outcome = getattr(paper, part)()
        result.claims.extend(outcome.claims)
        result.remarks.extend(outcome.remarks)
        for name, panel in outcome.panels.items():
            save(panels.draw(panel), folder / name, ("pdf", "png", "csv"))
        progress(done)
    _write_table(folder / "claims.csv", result.claims)
    _write_table(folder / "parameters.csv", result.parameters)
    claims = ((*astuple(one)[:3], "yes" if one.holds else "NO") for one in result.claims)
    sections = (
        GRAPH_NOTE,
        _markdown(Claim.__struct_fields__, claims),
        *(f"**Experiment {one.experiment}:** {one.text}." for one in result.remarks),
        "The source is `ours` where the paper leaves a parameter open.",
        _markdown(Parameter.__struct_fields__, map(astuple, result.parameters)),
    )
    (folder / "claims.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    return result


def _markdown(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *rows))


def _write_table(path: Path, rows: Sequence[Struct]) -> None:
    cells = ([str(cell) for cell in astuple(row)] for row in rows)
    path.write_text(csv_text([rows[0].__struct_fields__, *cells]), encoding="utf-8")
