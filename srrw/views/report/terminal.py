"""Results and certificates as short plain text."""

import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from itertools import islice

from srrw.errors import counted, some
from srrw.model.faults.adversary import traps_text
from srrw.model.plan.guarantee import Guarantee
from srrw.model.scenario.code import inline
from srrw.results.analysis.suspects import Suspect
from srrw.results.ledger.counters import ENDINGS, GAINS, PARTS
from srrw.results.runlog.summarising.recoveries import Interval, Recovery
from srrw.results.runlog.summarising.summary import Summary

MAX_FAULT_ROWS = 10
LABEL_WIDTH = 11


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [["-" if cell is None else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in cells]


def number(value: float | None, form: str = ",") -> str:
    return "-" if value is None else format(value, form)


def bytes_text(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def keys_text(value: object) -> str:
    """Format a scenario's value. Of a table, such as a policy, the name comes first and bare."""
    if not isinstance(value, dict) or not value:
        if isinstance(value, str):
            return inline.shown(value)
        return json.dumps(value, default=str, ensure_ascii=False)
    others = (f"{key} {keys_text(one)}" for key, one in value.items() if key != "name")
    return ", ".join([keys_text(value["name"]), *others] if "name" in value else others)


def fact(label: str, text: str) -> str:
    return f"{label:<{LABEL_WIDTH}} {text}"


def percent_down(share: float) -> str:
    """Format a share as a percentage, rounded down, since a lower bound must not be rounded up."""
    return f"{math.floor(share * 1000) / 1000:.1%}"


def guarantee_text(guarantee: Guarantee) -> str:
    low, high = math.floor(guarantee.mean[0] * 100) / 100, math.ceil(guarantee.mean[1] * 100) / 100
    steps = f"steps {guarantee.warmup:,} to {guarantee.steps:,} without faults"
    if guarantee.with_faults:
        steps = f"{guarantee.steps:,} steps with the scenario's faults, less each run's warm-up"
    elif guarantee.traps and guarantee.adversary_kind in ("flood", "policy"):
        steps = f"{guarantee.steps:,} steps without faults, less each run's warm-up"
    placed = traps_text(guarantee.traps or (), guarantee.trap_probability, guarantee.adversary_kind)
    return (
        f"at least {percent_down(guarantee.in_corridor)} of steps inside, and a mean from "
        f"{low:.2f} to {high:.2f}, each with {100 * guarantee.confidence:g}% confidence. This is "
        f"the average over {steps}, from {guarantee.runs:,} independent runs"
        + (" of free mode in virtual time" if guarantee.mode == "free" else "")
        + f", with {placed}" * (guarantee.traps is not None)
    )


def certified_text(summary: Summary) -> str:
    basis = " and ".join(summary.certified_by)
    status = f"certified by {basis}" if summary.certified else "not certified"
    if summary.certified and summary.placements:
        status += " for the worst placements found"
    if summary.certified and summary.recoveries:
        status += ", with the faults left out"
    return f"measured, {status}" if summary.corridor_source == "measured" else status


def shares_text(summary: Summary) -> str:
    text = f"{summary.share_inside:.1%} of all steps after the warm-up"
    if summary.in_corridor is None or summary.counted_steps == summary.warm_steps:
        return text
    return f"{text}; {summary.in_corridor:.1%} of those outside recoveries"


def moving_text(summary: Summary) -> str:
    run = " of the first run" * (summary.runs > 1)
    text = f"in {summary.moving_share:.1%} of the token-steps{run}"
    if summary.final_moving is None:
        return text
    return f"{text}; {counted(summary.final_moving, 'token')} still moved at its end"


def settling_text(summary: Summary) -> str:
    """Say what the two times of a recovery mean."""
    text = "The steps count from a fault's end: until the population touched the corridor"
    if summary.settling_window:
        text += (
            f", and until it stayed for {summary.settling_window:,} steps, with lapses of at most "
            "a third of the time so far"
        )
    if summary.runs > 1:
        text += (
            ". Means, with 95% intervals, are over the runs that got there, of those in which the "
            "fault struck and ended; the rest is run 1"
        )
    return f"{text}."


def recovery_cells(one: Recovery, summary: Summary) -> tuple[str, str]:
    """Give the steps until the first touch, and until the population settled."""
    if one.end is None:
        return "never ends", "-"
    is_cut, ended = one.end >= summary.steps, one.ended_runs
    if is_cut and not ended:
        return "outlasts the run", "-"

    def cell(steps: int | None, mean: float | None, interval: Interval | None, runs: int) -> str:
        text = "not seen" if steps is None else f"{'at most ' * one.in_gap}{steps:,}"
        if mean is None or (ended == 1 and not is_cut):
            return text
        spread = f" [{interval[0]:.1f}, {interval[1]:.1f}]" if interval else ""
        share = f" in {runs:,} of {ended or summary.runs:,}" * (runs < summary.runs)
        return f"{text}; mean {mean:.1f}{spread}{share}"

    inside = cell(one.steps, one.mean_steps, one.mean_steps_interval, one.recovered_runs)
    if one.settled_runs is None:
        return inside, "-"
    interval = one.mean_settled_steps_interval
    return inside, cell(one.settled_steps, one.mean_settled_steps, interval, one.settled_runs)


def pace_text(summary: Summary) -> str:
    step = f"a step took {summary.pace:.2f} slots of {summary.slot_ms:g} ms"
    if summary.pace_rule == "clock":
        step = f"by the clock, a step is a slot of {summary.slot_ms:g} ms"
    latency = "" if summary.latency_ms is None else f", latency {summary.latency_ms:,.1f} ms"
    return f"{step}{latency}, stretch {summary.stretch:.3f}"


def suspect_facts(suspects: Sequence[Suspect]) -> Iterator[str]:
    for one in suspects[:MAX_FAULT_ROWS]:
        lost = f"{one.vanished:,} of the {one.sent:,} tokens sent to it vanished"
        invented = f"{one.invented:,} tokens came from it that no node reported making"
        charges = [invented] * bool(one.invented) + [lost] * bool(one.vanished or not one.invented)
        yield fact(
            "suspect", f"node {one.node!r}: {', and '.join(charges)} (p ≤ {one.p_value:.2g})"
        )
    if (more := len(suspects) - MAX_FAULT_ROWS) > 0:
        yield fact("suspect", f"and {more:,} more with --json")


def summary_facts(summary: Summary) -> Iterator[str]:
    if summary.corridor:
        yield fact("corridor", f"{list(summary.corridor)}, {certified_text(summary)}")
    if summary.share_inside is not None:
        yield fact("inside", shares_text(summary))
    if summary.mean_population is not None:
        expected = {"simulated": summary.simulated_mean, "forecast": summary.forecast_mean}
        beside = ", ".join(f"{name} {mean:.2f}" for name, mean in expected.items() if mean)
        yield fact(
            "population",
            f"mean {summary.mean_population:.2f}{f' (certificate: {beside})' * bool(beside)}, "
            f"sd {summary.sd_population:.2f}, after a warm-up of {summary.warmup:,} steps",
        )
    if summary.moving_share is not None:
        yield fact("moving", moving_text(summary))
    yield from _ledger_facts(summary)
    if summary.cost and summary.cost.fork_bound is not None and summary.cost.ratio:
        ratios = (
            f"{summary.cost.ratio:.2f} times the deaths, "
            f"{number(summary.cost.stationary_ratio, '.2f')} times the pressure"
        )
        yield fact("cost", f"the bound on forks is {ratios}")
    if summary.measurements:
        last = (
            f"{name} {value:{'.0f' if 1e4 <= abs(value) < 1e15 else '.4g'}}"
            for name, value in summary.measurements.items()
        )
        yield fact("measured", f"at the last: {', '.join(islice(last, MAX_FAULT_ROWS))}")
    if summary.placements:
        later = "; each further run drew its own" * (summary.runs > 1)
        yield fact(
            "adversary", traps_text(summary.placements[0], None, summary.adversary_kind) + later
        )
    yield from suspect_facts(summary.suspects)
    if summary.missing_nodes:
        yield fact("missing", some(summary.missing_nodes))
    if summary.stretch:
        yield fact("pace", pace_text(summary))
    if summary.started_at:
        yield fact("time", " to ".join(filter(None, (summary.started_at, summary.ended_at))))
    yield fact("work", ", ".join(_work(summary)))


def _ledger_facts(summary: Summary) -> Iterator[str]:
    gains, endings = (
        [f"{getattr(summary, name):,} {name}" for name in names if getattr(summary, name)]
        for names in (GAINS, ENDINGS)
    )
    yield fact(
        "ledger",
        f"{' - '.join([' + '.join(gains) or '0', *endings])} = {summary.final_population:,}",
    )
    for part, whole in PARTS.items():
        if count := getattr(summary, part):
            yield fact(
                part.removeprefix(f"{whole}_").replace("_", " "), f"{count:,} of the {whole}"
            )


def fault_table(summary: Summary) -> list[str]:
    if not summary.recoveries:
        return []
    rows = [
        (one.title, one.at, _lost(one), one.lowest, one.highest, *recovery_cells(one, summary))
        for one in summary.recoveries[:MAX_FAULT_ROWS]
    ]
    lines = table([("fault", "at", "lost", "lowest", "highest", "first touch", "settled"), *rows])
    if more := len(summary.recoveries) - len(rows):
        lines.append(f"and {more:,} more in summary.json")
    return [*lines, *textwrap.wrap(settling_text(summary), 79)]


def _lost(one: Recovery) -> int | None:
    """Return the tokens that a fault made vanish. Those that a trap reports are deaths."""
    return None if "trap" in one.kind and not one.lost else one.lost


def _work(summary: Summary) -> Iterator[str]:
    runs = f"{summary.runs:,} runs of " if summary.runs > 1 else ""
    seconds = "" if summary.seconds is None else f" in {summary.seconds:.1f} s"
    yield f"{runs}{summary.steps:,} steps{seconds}"
    if summary.messages is None:
        yield f"{summary.token_steps:,} token-steps"
    else:
        yield f"{summary.messages:,} messages" + (f" on {summary.broker}" if summary.broker else "")
    if summary.bytes_moved:
        yield f"{bytes_text(summary.bytes_moved)} of payloads moved"
    if summary.processes:
        yield f"{summary.processes} node process{'es' * (summary.processes > 1)}"
    if summary.duplicates:
        yield f"{summary.duplicates:,} duplicates discarded"
    if summary.handler_failures:
        yield f"{summary.handler_failures:,} failures of the handler"
    if summary.rejected:
        yield f"{summary.rejected:,} messages rejected"
