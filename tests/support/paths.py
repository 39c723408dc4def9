"""The summary of a population path that a test makes up."""

from msgspec.structs import replace

from srrw.model.faults.kinds import incident
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from tests.support.scenarios import SPEC


def judged(path, *faults, slots_a_step=1, **spec):
    """The summary of a population path, in which None is a step that the monitor missed."""
    audit = Audit(records.Header(1, "simulator", replace(SPEC, steps=len(path), **spec), {}, []))
    log = [
        records.FaultLogged(incident(number, fault, None)) for number, fault in enumerate(faults)
    ]
    levels = [population or 0 for population in path]
    for step, (now, following) in enumerate(zip(levels, [*levels[1:], levels[-1]], strict=True)):
        totals = StepTotals(step, initial=now * (step == 0), population=now, remaining=following)
        totals.forks, totals.deaths = max(0, following - now), max(0, now - following)
        totals.paced, totals.pace_slots = 1, slots_a_step
        totals.known = path[step] is not None
        log.append(records.Totals.of([totals]))
    for line, record in enumerate([*log, records.End("finished", 0)], start=1):
        record.line = line
        audit.feed(record)
    return audit.finish()
