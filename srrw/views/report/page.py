"""`report.html`: one file that needs no network and no JavaScript."""

import base64
import contextlib
import dataclasses
import functools
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jinja2

from srrw.engines.simulator.history import (
    has_only_totals,
    history_of,
    needs_users_code,
    stored_model,
)
from srrw.errors import InputError, writing_to
from srrw.model.graphs.graph import Graph
from srrw.model.graphs.movement.meetings import moving_graph
from srrw.model.scenario.files import parse, read_toml, to_document
from srrw.model.scenario.graphs import graph_of, walkable
from srrw.model.scenario.inline_graphs import inline_tracks
from srrw.model.scenario.model import Model
from srrw.model.scenario.schema import Scenario
from srrw.results.history.family import survival
from srrw.results.history.faults import Faults
from srrw.results.history.lives import History
from srrw.results.ledger.counters import ENDINGS, GAINS, PARTS
from srrw.results.runlog.folder import INJECTED, REPORT, SCENARIO, RunResults, write_injected
from srrw.views.report import figures, run_figures
from srrw.views.report.bands import Against
from srrw.views.report.comparison import Groups
from srrw.views.report.figures import Chart
from srrw.views.report.graph_figure import graph_figure
from srrw.views.report.terminal import (
    bytes_text,
    certified_text,
    guarantee_text,
    keys_text,
    moving_text,
    recovery_cells,
    settling_text,
)
from srrw.views.report.weak_spots import WeakSpots
from srrw.views.report.why.figures import ends_figure, family_figure
from srrw.views.report.why.stretches import Teller

MAX_CURVES = 12
MAX_LINKED_BYTES = 1 << 20
MAX_NODES_DRAWN = 200_000
MAX_ROWS = 200
MAX_QUICK_TOKEN_STEPS = 200_000

_MARK = b'<meta name="generator" content="srrw">'


def write_report(
    folder: Path,
    run: RunResults,
    out: Path | None = None,
    formats: Sequence[str] = (),
    *,
    model: Model | None = None,
    history: History | None = None,
) -> Path:
    """Write a run's page, and save its figures beside it in `formats`, with their data.

    `model` is the run's own, if the caller has made the run and so has imported its policy.
    """
    history, no_history = (history, None) if history else _short_history(folder, run, model)
    scenario = parse(read_toml(folder / SCENARIO)) if (folder / SCENARIO).is_file() else None
    graph, traps = _graph_and_traps(scenario, folder)
    placement = run.summary.placements[0] if run.summary.adversary_kind == "trap" else []
    weak_spots, incidents = None, run.audit.incidents
    drawn = {
        "population": run_figures.population(run, figures.WIDE),
        "distribution": run_figures.distribution(run),
        "drift": run_figures.drift(run),
    }
    if scenario and graph and len(graph.names) <= MAX_NODES_DRAWN:
        marked = {*traps, *placement} & graph.index.keys()  # A log may name unknown nodes.
        drawn["graph"] = graph_figure(
            graph, marked, run.audit.node_counts, [one.fault for one in incidents]
        )
        if history:
            drawn["ends"] = ends_figure(graph, history)
        if not graph.trace:
            weak_spots = WeakSpots(graph, scenario.graph.laziness)
            drawn["weak-spots"] = weak_spots.figure()
    family = survival(history) if history else None
    if history and family:
        drawn["family"] = family_figure(history, family)
    faults = Faults(incidents, is_free=run.summary.mode == "free")
    teller = Teller(run, faults, history, graph.title if graph else str)
    names = sorted(run.audit.curves.by_name)
    curves = _curves(names, [run], functools.partial(run_figures.measurement, run))
    header = run.audit.header
    # A log from before it had the policy leaves only the scenario, without the defaults.
    policy = run.summary.policy or (to_document(scenario)["policy"] if scenario else None)
    foreign = [
        "--node-command",
        "YOUR_PROGRAM {config}",
        f"--foreign={','.join(run.summary.foreign)}",
    ]
    again = ["srrw", "run", _scenario_with_all_faults(folder, run)]
    repeat = {
        "emulator": shlex.join(again + foreign * bool(run.summary.foreign)),
        "simulator": f"srrw simulate scenario.toml --runs {header.runs}",
    }
    return _write(
        out or folder / REPORT,
        "run.html",
        drawn | curves,
        run_figures.population(run, figures.NARROW),
        formats,
        curves=list(curves),
        stretches=teller.stretches(),
        excursions=run.excursions.count if run.excursions else 0,
        faults=[teller.fault_row(one) for one in incidents[:MAX_ROWS]],
        fault_count=len(incidents),
        history=history,
        no_history=no_history,
        survival=family,
        is_repeatable=run.summary.mode == "lockstep" and not run.audit.has_puts,
        policy=policy and keys_text(policy),
        summary=run.summary,
        certified=certified_text(run.summary),
        settling=settling_text(run.summary),
        recovery_cells=recovery_cells,
        moving_text=moving_text,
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


def _short_history(
    folder: Path, run: RunResults, model: Model | None
) -> tuple[History | None, str | None]:
    """Return the history if it is quick to get and runs no code from the folder, or why not."""
    more = "`srrw history` adds to this page where tokens ended, and their families"
    if run.audit.tally.totals.counts.token_steps > MAX_QUICK_TOKEN_STEPS or not run.path.steps:
        return None, f"This is a long run. {more}." if run.path.steps else None
    try:
        if (
            model is None
            and has_only_totals(run)
            and needs_users_code(run, model := stored_model(folder))
        ):
            return None, f"This page runs no code from the folder. {more}."
        return history_of(folder, run, model), None
    except InputError as error:
        return None, f"Where tokens ended is not shown: {error}"


def _scenario_with_all_faults(folder: Path, run: RunResults) -> str:
    with contextlib.suppress(OSError):  # The folder may be another's, and the page go elsewhere.
        write_injected(folder, run.audit)
    is_written = (
        any(one.is_injected for one in run.audit.incidents) and (folder / INJECTED).is_file()
    )
    return INJECTED if is_written else SCENARIO


def write_comparison(groups: Groups, out: Path, formats: Sequence[str] = ()) -> Path:
    runs = [run for group in groups.groups.values() for run in group]
    curves = _curves(groups.measured_names, runs, groups.measurement)
    drawn = {"population": groups.population(), "distribution": groups.distribution()}
    return _write(
        out,
        "comparison.html",
        drawn | curves,
        groups.population(figures.NARROW),
        formats,
        curves=list(curves),
        rows=groups.rows(),
        summaries={label: [run.summary for run in own] for label, own in groups.groups.items()},
        held=sum(run.summary.verdict == "held" for run in runs),
        folders=len(runs),
    )


def _curves(
    names: Sequence[str], runs: Sequence[RunResults], draw: Callable[[str, Against], Chart]
) -> dict[str, Chart]:
    """Draw the measurements, and return the charts by the end of their files' names.

    A number in each keeps apart names that look alike.
    """
    has_bytes = any(run.summary.bytes_moved for run in runs)
    axes: list[Against] = ["step", "bytes"] if has_bytes else ["step"]
    return {
        f"{number}-{re.sub(r'[^A-Za-z0-9_]+', '-', name)}-by-{against}": draw(name, against)
        for number, name in enumerate(names[:MAX_CURVES], start=1)
        for against in axes
    }


def _graph_and_traps(
    scenario: Scenario | None, folder: Path
) -> tuple[Graph | None, dict[str, float]]:
    """Return the scenario's graph, if it is inline, and its traps.

    No other graph is read: a folder from elsewhere must not make us open other files.
    """
    if scenario is None:
        return None, {}
    if scenario.graph.file_key or scenario.graph.generator:
        return None, scenario.traps
    if isinstance(positions := scenario.graph.positions, dict):
        graph = moving_graph(inline_tracks(positions), scenario.graph.range or 0, steps=1)
        graph = dataclasses.replace(graph, labels=scenario.graph.labels)
    else:
        graph = walkable(graph_of(scenario, folder), scenario.graph)
    return graph, {graph.find(node): probability for node, probability in scenario.traps.items()}


def _write(
    path: Path,
    template: str,
    drawn: Mapping[str, Chart],
    narrow: Chart,
    formats: Sequence[str],
    **values: object,
) -> Path:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out a file, such as {path / REPORT}.")
    if path.suffix.lower() in (".pdf", ".png", ".svg", ".csv"):
        raise InputError(f"{path} would hold a web page. Give --out a file that ends in .html.")
    if is_anothers(path):
        raise InputError(f"{path} is not a report of srrw's, and stays. Give another --out.")
    images = {name: _embedded(figure) for name, figure in {**drawn, "narrow": narrow}.items()}
    tables = {name: figures.render(figure, "csv") for name, figure in drawn.items()}
    links = {
        name: "data:text/csv;base64," + base64.b64encode(table).decode()
        for name, table in tables.items()
        if len(table) <= MAX_LINKED_BYTES
    }
    page = (
        _templates()
        .get_template(template)
        .render(
            images=images,
            links=links,
            gains=GAINS,
            endings=ENDINGS,
            parts=PARTS,
            most_rows=MAX_ROWS,
            **values,
        )
    )
    path.write_text(page, encoding="utf-8")
    for name, figure in drawn.items():
        figures.save(
            figure, path.with_name(f"{path.stem}-{name}"), {*formats, "csv"} if formats else ()
        )
    return path


def is_anothers(path: Path) -> bool:
    """Say whether a file is there that is no page of ours."""
    if not path.exists():
        return False
    with writing_to(path), path.open("rb") as file:
        return _MARK not in file.read(1000)


def _embedded(figure: Chart) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(figures.render(figure, "svg")).decode()


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("srrw.views.report")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["shown"] = lambda value, form=",": (
        "–" if value is None else value if isinstance(value, str | list) else format(value, form)
    )
    templates.filters["bytes"] = bytes_text
    return templates
