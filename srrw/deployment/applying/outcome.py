"""Carrying a change out, and what the deployment's folder and the user are told of it."""

import asyncio
from collections.abc import Callable, Iterator
from typing import Literal

import msgspec
from msgspec import Struct

from node_daemon.core.revisions import Revision
from node_daemon.core.wire import MAX_MESSAGE_BYTES
from srrw.deployment.applying.change import Change
from srrw.deployment.applying.rollout import Rollout, Trial, View
from srrw.deployment.applying.sending import Sending
from srrw.deployment.deploying import TARGETS, revision_now, write_deployment
from srrw.deployment.migration import read_deployment
from srrw.engines.monitor.roster import in_order
from srrw.engines.monitor.survey import Survey
from srrw.errors import InputError, some
from srrw.model.plan.certificate import Certificate

LEAST_TRIAL_STEPS, MOST_TRIAL_STEPS = 200, 2000
RUNAWAY = 10
"""A trial fails at once at so many times the top of either corridor."""


class Applied(Struct, kw_only=True):
    outcome: Literal["planned", "applied", "undone", "waiting", "unfinished"] = "planned"
    reasons: list[str] = []
    changes: list[str]
    certificate: Certificate
    needs: dict[str, list[str]]
    """By host, what has to be rolled out first."""
    next: list[str] = []
    trial_steps: int
    away: list[str]
    lost: int | None = None
    warnings: list[str] = []


def plan(change: Change, trial_steps: int | None) -> tuple[Applied, Survey]:
    """Look at the network, and return what a change would do. This raises if it cannot be made."""
    for node, config in change.new.side.configs.items():
        if len(msgspec.json.encode(Revision.of(config))) > MAX_MESSAGE_BYTES / 2:
            raise InputError(
                f"the rules of node {node!r} are too large to send. Use `srrw deploy`."
            )
    if (spec := change.new.certified.spec).corridor is None:
        raise InputError("the new rules have no corridor to try them by. Give --corridor LOW HIGH.")
    asyncio.run((survey := change.survey()).take())
    change.check(survey.roster.online)
    usual = min(max(LEAST_TRIAL_STEPS, spec.recover_within_steps or 0), MOST_TRIAL_STEPS)
    planned = Applied(
        changes=list(change.describe()),
        certificate=change.new.certified.certificate,
        needs=change.needs(survey),
        trial_steps=(usual if trial_steps is None else trial_steps) * change.has_new_rules,
        away=[node for node in survey.roster.missing if node in change.old.side.configs],
    )
    return planned, survey


def carry_out(
    change: Change, result: Applied, seen: Survey, progress: Callable[[Rollout, View], None]
) -> None:
    """Make the planned change, or as much as can be before a roll-out, and fill in the result."""
    known = [one.revision or 0 for one in (*seen.roster.latest.values(), seen.sign) if one]
    number = max(revision_now(), *(one + 1 for one in known))
    if result.needs:
        request = change.new.request._replace(revision=number, before=change.old.deployed)
        write_deployment(change.new.certified, request, change.new.folder)
    trial = _trial(change, result.trial_steps)
    sending = Sending(change, number + 1, trial, only_prepares=bool(result.needs))
    asyncio.run(sending.run(progress))
    if result.needs:
        _ask_for_a_roll_out(change, result)
    else:
        _record_the_end(change, sending, result)


def _ask_for_a_roll_out(change: Change, result: Applied) -> None:
    new, hosts = change.new, list(result.needs)
    settings, layout = new.request.settings, new.request.layout
    result.outcome = "waiting"
    result.reasons = [f"the old rules hold until you roll out {some(hosts)} and apply again"]
    result.next = TARGETS[settings.target].next_steps(new.folder, layout, hosts)[:1]
    if new.side.configs.keys() <= change.old.side.configs.keys() and not settings.allow_new_edges:
        result.warnings = ["after `srrw deploy --allow-new-edges`, an edge needs no roll-out"]


def _record_the_end(change: Change, sending: Sending, result: Applied) -> None:
    """Write the rules that hold now to the folder, and say how it went."""
    rollout, kept = sending.rollout, change.new
    result.outcome, result.reasons = "applied", ["the nodes run the scenario's rules"]
    if rollout.failure:
        result.outcome, kept = "undone", change.old
        result.reasons = [f"{rollout.failure}, so the old rules are back"]
    if unreached := some(rollout.unreached):
        result.outcome = "unfinished"
        result.reasons.append(f"no broker has them for {unreached}. Apply again later")
    result.away = [node for node in sending.survey.roster.missing if node in kept.side.configs]
    result.lost, result.warnings = sending.survey.lost, list(_warnings(change, sending))
    request = kept.request._replace(
        earlier=read_deployment(kept.folder),
        revision=rollout.number,
        kept_rights=change.new.request.kept_rights,
        before=None,
    )
    written = write_deployment(kept.certified, request, kept.folder)
    for host, services in (written.uninstall or {}).items():
        result.warnings.append(f"{host!r} no longer needs {' and '.join(services)}. Uninstall that")


def _trial(change: Change, steps: int) -> Trial | None:
    old, new = change.old.certified.spec, change.new.certified.spec
    if not (steps and new.corridor):
        return None
    top = max(new.corridor[1], old.corridor[1] if old.corridor else 0)
    return Trial(steps, new.corridor, min(RUNAWAY * top, new.max_population))


def _warnings(change: Change, sending: Sending) -> Iterator[str]:
    rollout, online = sending.rollout, sending.survey.roster.online
    kept, dropped = (change.old, change.new) if rollout.failure else (change.new, change.old)
    if rollout.trial and rollout.trial.was_blind:
        yield "some tokens were out of sight, so the new rules were not tried against the corridor"
    if change.network.monitored and not sending.has_monitor_followed:
        yield "the monitor has not followed. If it runs, roll out its host"
    digests = kept.terms.digests
    if other := [node for node, one in online.items() if digests.get(node, one.rules) != one.rules]:
        yield f"nodes on {some(change.hosts_of(other))} still differ. If that stays, roll them out"
    if kept.configs.authority and (gone := in_order(dropped.side.configs.keys() - digests.keys())):
        yield f"{some(gone)} keep their rights until you deploy again, and roll out the broker"
