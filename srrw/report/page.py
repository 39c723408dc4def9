"""`report.html`: one file that needs no network and no JavaScript."""

import base64
import functools
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from srrw.analysis.tally import ENDINGS, GAINS
from srrw.errors import InputError
from srrw.graphs.graph import Graph
from srrw.report import figures, run_figures
from srrw.report.graph_figure import graph_figure
from srrw.report.terminal import certified_text, guarantee_text
from srrw.report.weak_spots import WeakSpots
from srrw.runlog.folder import REPORT, SCENARIO, RunResults
from srrw.scenario.files import parse, read_toml
from srrw.scenario.graphs import graph_of, walkable
from srrw.scenario.schema import Scenario

MAX_COMPARED = len(figures.COLOURS)
MAX_NODES_DRAWN = 200_000
MAX_ROWS = 200

_MARK = b'<meta name="generator" content="srrw">'


def write_report(
    folder: Path, run: RunResults, out: Path | None = None, formats: Sequence[str] = ()
) -> Path:
    """`formats` are those in which to save the figures too, beside the page."""
    scenario = parse(read_toml(folder / SCENARIO)) if (folder / SCENARIO).is_file() else None
    graph, traps = _graph_and_traps(scenario, folder)
    placement = run.summary.placements[0] if run.summary.placements else []
    weak_spots = None
    drawn = {
        "population": run_figures.population(run, figures.WIDE),
        "distribution": run_figures.distribution(run),
        "drift": run_figures.drift(run),
    }
    if scenario and graph and len(graph.names) <= MAX_NODES_DRAWN:
        drawn["graph"] = graph_figure(graph, {*traps, *placement}, run.audit.node_counts)
        if not graph.trace:
            weak_spots = WeakSpots(graph, scenario.graph.laziness)
            drawn["weak-spots"] = weak_spots.figure()
    header = run.audit.header
    repeat = {
        "emulator": "srrw run scenario.toml",
        "simulator": f"srrw simulate scenario.toml --runs {header.runs}",
    }
    return _write(
        out or folder / REPORT,
        "run.html",
        drawn,
        run_figures.population(run, figures.NARROW),
        formats,
        summary=run.summary,
        certified=certified_text(run.summary),
        guarantee=run.summary.guarantee and guarantee_text(run.summary.guarantee),
        graph=graph,
        traps=[
            (graph.title(node) if graph else node, probability)
            for node, probability in traps.items()
        ],
        weak_spots=weak_spots.worst if weak_spots else [],
        command=shlex.join(header.command),
        repeat=repeat.get(header.engine),
        software=header.software,
    )


def write_comparison(
    runs: Mapping[str, RunResults], out: Path, formats: Sequence[str] = ()
) -> Path:
    drawn = {
        "population": run_figures.populations(runs, figures.WIDE),
        "distribution": run_figures.distributions(runs),
    }
    summaries = {name: run.summary for name, run in runs.items()}
    return _write(
        out,
        "comparison.html",
        drawn,
        run_figures.populations(runs, figures.NARROW),
        formats,
        summaries=summaries,
    )


def _graph_and_traps(
    scenario: Scenario | None, folder: Path
) -> tuple[Graph | None, dict[str, float]]:
    """Only an inline graph is read: a folder from elsewhere must not make us open other files."""
    if scenario is None:
        return None, {}
    if scenario.graph.edges is None:
        return None, scenario.traps
    graph = walkable(graph_of(scenario.graph, folder), scenario.graph)
    return graph, {graph.find(node): probability for node, probability in scenario.traps.items()}


def _write(
    path: Path,
    template: str,
    drawn: Mapping[str, Figure],
    narrow: Figure,
    formats: Sequence[str],
    **values: object,
) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out a file, such as {path / REPORT}.")
    if path.exists():
        with path.open("rb") as file:
            if _MARK not in file.read(1000):
                raise InputError(
                    f"{path} is not a report of srrw's, and stays. Give another --out."
                )
    images = {name: _embedded(figure) for name, figure in {**drawn, "narrow": narrow}.items()}
    page = (
        _templates()
        .get_template(template)
        .render(images=images, gains=GAINS, endings=ENDINGS, most_rows=MAX_ROWS, **values)
    )
    path.write_text(page, encoding="utf-8")
    for name, figure in drawn.items():
        figures.save(figure, path.with_name(f"{path.stem}-{name}"), formats)
    return path


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(figures.render(figure, "svg")).decode()


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("srrw.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["shown"] = lambda value, form=",": (
        "–" if value is None else format(value, form)
    )
    return templates
