"""The result of `srrw stress` as short plain text."""

from collections.abc import Iterator
from typing import Any

from srrw.errors import counted
from srrw.studies.stress.search import Stress
from srrw.views.report.terminal import fact, keys_text


def stress_facts(result: Stress) -> Iterator[str]:
    yield from _fault_facts("fault" if result.found else "nearest", result.faults)
    yield fact(
        "work", f"{counted(result.tried, 'schedule')} tried, in {counted(result.runs, 'run')}"
    )
    if result.found:
        shrunk = "no fault, node or step can go" if result.is_minimal else "it was interrupted"
        yield fact("shrinking", shrunk)
    if others := result.other_seeds:
        yield fact(
            "other seeds",
            f"it breaks {others.broken} of the {others.held_without} that hold without it, among "
            f"{others.seeds} tried. Before shrinking it broke {others.broken_before_shrinking}",
        )
    if result.found:
        yield from _robust_facts(result)


def _robust_facts(result: Stress) -> Iterator[str]:
    if not (robust := result.robust) or not (others := result.other_seeds):
        yield fact("robust", "none, since it was interrupted")
        return
    yield from _fault_facts("robust", robust.faults)
    text = (
        f"the robust find breaks {robust.broken} of the {robust.held_without} that hold without "
        f"it, among {robust.seeds} from seed {robust.first_seed} on"
    )
    if not robust.is_robust:
        text += ". That is fewer than nine in ten, so it still needs luck"
    if 10 * others.broken_before_shrinking < 9 * others.held_without:
        found = "this one" if robust.is_strengthened else "none that is stronger"
        text += f". Even the first find broke fewer than nine in ten, and a search gave {found}"
    yield fact("fresh seeds", text)


def _fault_facts(label: str, faults: list[dict[str, Any]]) -> Iterator[str]:
    for fault in faults:
        keys = keys_text({key: value for key, value in fault.items() if key != "kind"})
        yield fact(label, f"{fault['kind']}, {keys}")


def stress_conclusion(result: Stress) -> tuple[str, list[str], int]:
    """Return the search's conclusion as a word, its reasons, and the exit code."""
    if result.found:
        return "broken", [f"with seed {result.seed} and these faults, {result.reasons[0]}"], 1
    if result.outcome == "fails_without_faults":
        return "violated with no fault added", result.reasons, 3
    reasons = [f"none of {result.tried:,} schedules broke it, which does not prove that none can"]
    if result.inconclusive:
        reasons.append(
            f"{result.inconclusive:,} of them got no verdict, and may break a run of more steps"
        )
    if result.inconclusive < result.tried:
        reasons.append(f"the nearest used {result.nearness:.0%} of what the verdict allows")
    if result.interrupted:
        return "interrupted", reasons, 3
    is_blind = 0 < result.tried == result.inconclusive
    return ("inconclusive", reasons, 3) if is_blind else ("not broken", reasons, 0)
