"""A handler's failures, from daemons whose reports of them come late or name no visit."""

from msgspec.structs import replace

from node_daemon.core.messages import EventCounts, Report, Traffic
from node_daemon.core.node import Move, Outcome, Visit
from srrw.results.runlog import records
from srrw.results.runlog.audit import Audit
from tests.support.scenarios import SPEC


def failures(reports, **header):
    """Each report is its sequence number and time, the running count, and `failed`."""
    spec = replace(SPEC, slot_ms=50, patience_slots=10, steps=10)
    audit = Audit(records.Header(1, "emulator", spec, {}, [], **header))
    for line, (sequence, count, failed) in enumerate(reports, start=1):
        visit = Visit("a", 4, sequence, 1, Outcome.PASS, (Move(4, "a"),))
        traffic = Traffic("a", handler_failures=count)
        report = Report(sequence, traffic, EventCounts(), (visit,), failed=failed)
        audit.feed(records.ReportReceived(sequence, report, line=line))
    return audit.finish().handler_failures


def test_a_failure_counts_if_its_visit_does_however_late_it_is_reported():
    assert failures([(9, 0, ()), (10, 0, ()), (11, 2, ((4, 9), (4, 10)))]) == 1


def test_an_older_daemons_count_grows_only_between_reports_that_were_heard_in_time():
    reports = [(0, 1, ()), (1, 1, ()), (2, 2, ()), (8, 7, ()), (9, 8, ()), (10, 9, ())]
    assert (failures(reports), failures(reports, revision=0)) == (3, 9)
