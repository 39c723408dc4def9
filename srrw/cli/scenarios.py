"""From a command's arguments to a model and its certificate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from srrw.cli import output
from srrw.errors import InputError

if TYPE_CHECKING:
    from srrw.model.plan.certified_scenario import CertifiedScenario
    from srrw.model.scenario.files import Source
    from srrw.model.scenario.model import Model
    from srrw.studies.design.acceptance import DesignGoal
    from srrw.studies.design.answer import Design

Changes = dict[str, Any]
"""The options that change a scenario, each None if the user left it out."""

BARE_GRAPH_SHARE = 0.95
"""Below the 99% of `srrw design`, so that a first run more often gets a local policy."""

_SHORTCUTS = {
    "seed": ["seed"],
    "steps": ["steps"],
    "method": ["corridor", "method"],
    "tails": ["corridor", "tails"],
    "confidence": ["corridor", "confidence"],
    "budget": ["corridor", "budget"],
}


def read_source(name: str, changes: Changes) -> "Source":
    from srrw.model.scenario.files import Source

    return with_changes(Source.read(name), changes)


def with_changes(source: "Source", changes: Changes) -> "Source":
    from srrw.model.scenario.overrides import parse_value, split_assignment

    assignments = [split_assignment(setting) for setting in changes.get("settings") or ()]
    for trap in changes.get("traps") or ():
        node, is_given, probability = trap.rpartition("=")
        if not is_given:
            raise InputError(f"--trap takes NODE=PROBABILITY, such as Denver=0.5, not {trap!r}.")
        assignments.append((["traps", node.strip()], parse_value(probability)))
    if corridor := changes.get("corridor"):
        assignments += [(["corridor", "low"], corridor[0]), (["corridor", "high"], corridor[1])]
    assignments += [
        (keys, changes[name]) for name, keys in _SHORTCUTS.items() if changes.get(name) is not None
    ]
    return source.changed(assignments)


def noted(model: "Model") -> "Model":
    for text in model.graph.notes:
        output.note(f"graph: {text}")
    for text in model.network_warnings:
        output.note(f"warning: {text}.")
    return model


def designed_source(name: str, changes: Changes) -> tuple["Source", "Model"]:
    """Read a scenario, and design a policy for it if it is a bare graph with only a corridor.

    Faults are there to try that policy, so the design leaves them out.
    """
    source = read_source(name, changes)
    model = noted(source.model())
    if not source.is_bare_graph or source.document["policy"].keys() - {"guard"}:
        return source, model
    if model.scenario.corridor.levels is None:
        output.note(
            "note: this uses the default policy. With --corridor LOW HIGH, one is designed."
        )
        return source, model

    import typer

    from srrw.studies.design.acceptance import DesignGoal
    from srrw.studies.design.answer import designed_model
    from srrw.views.report.terminal import keys_text

    result = find_design(model, DesignGoal(BARE_GRAPH_SHARE, compares=False, ignores_faults=True))
    if result.chosen is None:
        output.note(f"no policy: {'; '.join(design_reasons(result))}.")
        if output.wants_json():
            output.print_json(result)
        raise typer.Exit(1)
    output.note(f"designed: {keys_text(result.chosen.policy)}; {'; '.join(design_reasons(result))}")
    model = designed_model(model, result, keep_steps="steps" in source.document)
    return source.changed(
        [(["policy"], result.chosen.policy), (["steps"], model.scenario.steps)]
    ), model


def load_model(name: str, changes: Changes) -> "Model":
    return designed_source(name, changes)[1]


def find_design(model: "Model", goal: "DesignGoal") -> "Design":
    from srrw.engines.monitor.progress import design_meter
    from srrw.studies.design.search import design

    with output.parts(design_meter()) as on_runs:
        return design(model, goal, on_runs)


def design_reasons(result: "Design") -> Sequence[str]:
    if result.nearest_corridor is None:
        return result.reasons
    who = "a local policy" if result.found else "one"
    return [
        *result.reasons,
        f"the nearest corridor that {who} can keep is {list(result.nearest_corridor)}",
    ]


def certify_and_warn(model: "Model", *, ends: bool = True) -> "CertifiedScenario":
    from srrw.studies.certification.certify import certify_for_run
    from srrw.views.report.certificate_text import warnings_for_a_run

    with output.certifying() as on_spend:
        certified = certify_for_run(model, on_spend)
    for line in warnings_for_a_run(certified.certificate, model, ends=ends):
        output.note(line)
    return certified
