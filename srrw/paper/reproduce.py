"""`srrw reproduce`: the paper's panels and claims, as files."""

import csv
from collections.abc import Callable, Iterable
from pathlib import Path

from msgspec.structs import astuple

from srrw.paper.experiments import Claim, Paper
from srrw.report import panels
from srrw.report.figures import save
from srrw.report.graph_figure import graph_figure

PARTS = ("examples", "drift_corridor", "finite_cost", "reaction_limit", "hysteresis")

GRAPH_NOTE = (
    "The paper publishes neither its edges nor its parameters. The graph here is srrw's own "
    "modular52, of the same description, so results agree only qualitatively."
)


def reproduce(folder: Path, runs: int, seed: int, progress: Callable[[int], None]) -> list[Claim]:
    paper, claims = Paper(runs, seed), []
    model = paper.certified().model
    figure = graph_figure(model.graph, model.scenario.traps)
    for name in ("1a-graph", "2a-graph"):
        save(figure, folder / name, ("pdf", "png"))
        edges = [[model.graph.names[end] for end in edge] for edge in model.graph.ends]
        _write_table(folder / f"{name}.csv", [["source", "target"], *edges])
    for done, part in enumerate(PARTS, start=1):
        outcome = getattr(paper, part)()
        claims += outcome.claims
        for name, panel in outcome.panels.items():
            save(panels.draw(panel), folder / name, ("pdf", "png"))
            _write_table(folder / f"{name}.csv", panels.table(panel))
        progress(done)
    _write_table(folder / "claims.csv", [Claim.__struct_fields__, *map(astuple, claims)])
    rows = [
        f"| {one.experiment} | {one.claim} | {one.measured} | {'yes' if one.holds else 'NO'} |"
        for one in claims
    ]
    heading = (
        f"{GRAPH_NOTE} Each mean is over {runs:,} runs.\n\n| experiment | claim | measured | holds "
        "|\n|---|---|---|---|"
    )
    (folder / "claims.md").write_text("\n".join([heading, *rows, ""]), encoding="utf-8")
    return claims


def _write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
