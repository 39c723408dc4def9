"""A run folder's history: from its log, or from its scenario where the log has only totals."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from controller_policies import Custom
from node_daemon.errors import PolicyError
from srrw.engines.simulator.conducted import conducted
from srrw.errors import InputError, counted
from srrw.model.scenario.code.user_code import import_user_code, policy_digest
from srrw.model.scenario.files import Source
from srrw.model.scenario.model import Model
from srrw.results.history.faults import Faults, listed
from srrw.results.history.free import FreeLives
from srrw.results.history.lives import History, Life, Trails
from srrw.results.history.stepped import SteppedLives
from srrw.results.ledger.counters import ENDINGS, GAINS
from srrw.results.ledger.steps import NodeCounts, StepEvents, StepTotals
from srrw.results.runlog import records
from srrw.results.runlog.folder import SCENARIO, RunResults
from srrw.results.runlog.log import read_log

MAX_TOKENS = 20_000_000


def stored_model(folder: Path) -> Model | None:
    """Return the model of a folder's scenario, or None if that is missing or names a graph's file.

    A folder from elsewhere must not make us open other files. Nothing is imported.
    """
    if not (folder / SCENARIO).is_file():
        return None
    source = Source.read(str(folder))
    graph = source.document.get("graph")
    if not isinstance(graph, dict) or graph.keys() & {"file", "generator"}:
        return None
    return None if isinstance(graph.get("positions"), str) else source.model()


def has_only_totals(results: RunResults) -> bool:
    return results.summary.engine == "simulator" and results.summary.mode == "lockstep"


def needs_users_code(results: RunResults, model: Model | None) -> bool:
    return has_only_totals(results) and bool(model and isinstance(model.common_policy, Custom))


def load_policy(results: RunResults, model: Model | None) -> None:
    """Import a user's policy if the history needs it, and raise unless it is the run's."""
    if model is None or not needs_users_code(results, model):
        return
    try:
        import_user_code(model.changed(payload=None))
    except InputError as error:
        raise InputError(f"its history needs the run's policy: {error}") from None
    if results.audit.header.policy_code not in (None, policy_digest(model)):
        raise InputError(
            f"{model.name}: its history needs the run's policy, whose code has changed or is "
            "missing. Put the file back as it was."
        )


def history_of(
    folder: Path,
    results: RunResults,
    model: Model | None,
    trails: Trails | None = None,
    progress: Callable[[int], object] = int,
) -> History:
    """Return the history of the folder's first run. A user's policy must have been imported."""
    audit, counts = results.audit, results.audit.tally.totals.counts
    tokens = sum(getattr(counts, name) for name in GAINS)
    if tokens > MAX_TOKENS and counts.steps == results.path.steps:
        raise InputError(
            f"{folder} has {tokens:,} tokens, and a history at most {MAX_TOKENS:,}. Run fewer "
            "steps."
        )
    if audit.is_damaged and results.summary.mode == "lockstep":
        raise _damaged(folder)
    header, log = read_log(folder)
    faults = Faults(audit.incidents, is_free=bool(header.spec.slot_ms))
    if header.spec.slot_ms:
        history = _of_free_mode(FreeLives(header, faults, trails), log, faults, progress)
    else:
        steps = _again(log, results, model) if has_only_totals(results) else _logged(log, folder)
        lives = SteppedLives(faults, trails)
        try:
            for events in steps:
                lives.add(events)
                progress(events.step)
        except KeyError:
            raise _damaged(folder) from None
        history = History(lives.lives, faults, range(counts.steps))
    history.lives.sort(key=_birth)
    history.unknown += results.summary.gaps
    history.notes += _hidden(history, results)
    return history


def _birth(life: Life) -> tuple[int, int]:
    return life.born, life.token


def _damaged(folder: Path) -> InputError:
    return InputError(f"the event log of {folder} is damaged. Restore it from a copy.")


def _logged(log: Iterable[records.Record], folder: Path) -> Iterator[StepEvents]:
    for step, record in enumerate(one for one in log if isinstance(one, records.Step)):
        if record.step != step:
            raise _damaged(folder)
        yield record


def _again(
    log: Iterable[records.Record], results: RunResults, model: Model | None
) -> Iterator[StepEvents]:
    """Simulate the run again, and raise unless every step, and every node, has what the log has."""
    if model is None:
        raise InputError(
            f"the log has only totals, so its history needs the run's own {SCENARIO}. Put it back."
        )
    differs = InputError(
        f"{model.name}: simulating it again does not give the logged run, so its scenario or its "
        "policy has changed, or the policy is not seeded. Put them back as they were."
    )
    again, nodes = conducted(model.changed(payload=None), results.audit.header.spec), NodeCounts()
    try:
        for logged in (
            step for one in log if isinstance(one, records.Totals) for step in one.steps()
        ):
            events, totals = next(again, (None, None))
            if events is None or totals is None or _gist(totals) != _gist(logged):
                raise differs
            nodes.add(events.visits, events.created)
            yield events
    except PolicyError as error:
        raise differs from error
    if results.audit.node_counts.visits and nodes != results.audit.node_counts:
        raise differs


def _gist(step: StepTotals) -> tuple[int, ...]:
    return step.step, step.population, step.forks, step.deaths, step.terminations, step.remaining


def _of_free_mode(
    lives: FreeLives,
    log: Iterable[records.Record],
    faults: Faults,
    progress: Callable[[int], object],
) -> History:
    for record in log:
        lives.feed(record)
        if isinstance(record, records.Heartbeat):
            progress(max(0, int(record.time)))
    stop = lives.finish()
    first, notes = min(lives.first_step or 0, stop), []
    if first:
        notes.append(
            f"the log's earlier files were rotated away. Tokens that ended before step {first:,} "
            "are missing, and those born before it have no parent and no birthplace"
        )
    if lives.skipped:
        notes.append(
            f"in steps {_spans(lives.skipped)} the log has only totals. Tokens that lived only "
            "then are missing, and the cause and the step of an end there are unknown"
        )
    steps = range(first, stop)
    return History(lives.lives, faults, steps, notes, lives.absences, lives.hosts, lives.skipped)


def _hidden(history: History, results: RunResults) -> Iterator[str]:
    if results.audit.is_damaged:
        yield "the event log is damaged, so tokens may be missing"
    if not results.audit.is_closed:
        yield "the log has no end, so the run is still going or was cut off"
    if gaps := [gap for gap in results.summary.gaps if gap[1] >= history.steps.start]:
        yield (
            f"reports are missing in steps {_spans(gaps)}. Tokens that lived only then are "
            "missing, those born then have no parent, and the cause of an end there is unknown"
        )
    counts, shown = results.audit.tally.totals.counts, history.counts
    lacking = {name: getattr(counts, name) - shown[name] for name in (*GAINS, *ENDINGS)}
    if more := [f"{count:,} {name}" for name, count in lacking.items() if count > 0]:
        yield f"the ledger has more than the history shows: {listed(more, 9)}"
    if (runs := results.summary.runs) > 1:
        yield f"this is the first of {counted(runs, 'run')}"


def _spans(spans: list[tuple[int, int]]) -> str:
    return listed([f"{first:,} to {last:,}" for first, last in spans], 4)
