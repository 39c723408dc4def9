"""The monitor's log under a virtual network. Limits on a file's size stand in for a full disk."""

import contextlib
import gzip
import resource
import time
from pathlib import Path

import pytest

from srrw.engines.virtual.network import VirtualNetwork
from srrw.results.runlog import archive, records
from srrw.results.runlog.audit import Audit
from srrw.results.runlog.folder import examine, finish_run, replay
from srrw.results.runlog.log import log_files
from srrw.results.runlog.monitor_log import Keeping, MonitorLog
from srrw.studies.certification.certify import by_theory_alone
from tests.support.fleets import SMALL
from tests.support.scenarios import model

FOLDER = Path("run")


class Run:
    def __init__(self, keeping):
        timing = {"mode": "free", "slot_ms": 1000}
        certified = by_theory_alone(model(**SMALL | {"timing": timing}))
        header = records.Header(1, "deployment", certified.spec, {}, [], line=1, endless=True)
        header.open_slots = keeping.open_slots
        self.audit, self.slot, self.rows = Audit(header), 0, {}
        self.log = MonitorLog(FOLDER, self.audit, b"scenario", keeping, lambda: self.slot)
        keep = self.audit.on_step

        def on_step(step):
            self.rows[str(step.step)] = str(step.population) if step.known else ""
            keep(step)

        self.audit.on_step = on_step
        self.network = VirtualNetwork(certified, on_record=self.log.write, audit=self.audit)

    def go(self, slots):
        for _ in range(slots):
            self.slot += 1
            self.network.run_until(self.slot)
            self.log.flush()

    def end(self):
        """The summary and the populations from the log, which must be those in memory."""
        self.log.close(records.End("finished", 0.0))
        summary = finish_run(FOLDER).summary
        assert summary == self.audit.finish()
        lines = (FOLDER / "population.csv").read_text().split()[1:]
        return summary, dict(line.split(",") for line in lines)


@contextlib.contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def size():
    return sum(path.stat().st_size for path in log_files(FOLDER))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("most_bytes", [100_000, 200_000, 1_000_000])
def test_a_log_keeps_to_its_size_and_its_summary_covers_the_whole_run(most_bytes):
    run = Run(Keeping(most_bytes))
    run.go(900)
    summary, rows = run.end()
    *earlier, _ = log_files(FOLDER)
    assert size() <= most_bytes
    assert (summary.verdict, summary.steps, "0" in rows) == ("held", 900, False)
    assert rows.items() <= run.rows.items()
    assert all(
        gzip.decompress(path.read_bytes()).startswith(b'{"type":"header"') for path in earlier
    )
    assert earlier or most_bytes == 100_000  # Two checkpoints fill the smallest log.


@pytest.mark.parametrize("from_slot", [0, 150])
def test_nothing_is_miscounted_while_the_disk_is_full(from_slot):
    with contextlib.ExitStack() as stack:
        if not from_slot:
            stack.enter_context(full_disk())
        run = Run(Keeping(10**7))
        run.go(from_slot)
        stack.enter_context(full_disk())
        run.go(300)
        assert run.log.failure
    run.go(100)
    summary, rows = run.end()
    ((first, last),) = summary.unlogged
    assert abs(first - from_slot) <= 1
    assert 0 <= last - (from_slot + 300) <= 5
    assert (summary.verdict, rows) == ("held", run.rows)
    assert (FOLDER / "scenario.toml").read_bytes() == b"scenario"


def test_steps_that_close_during_a_long_failure_are_kept_up_to_a_limit(monkeypatch):
    monkeypatch.setattr("srrw.results.runlog.monitor_log.MAX_UNSAVED_STEPS", 50)
    run = Run(Keeping(400_000))
    run.go(5)
    with full_disk():
        run.go(500)
    run.go(5)
    _, rows = run.end()
    assert list(rows) == list(run.rows)
    kept = [step for step, population in rows.items() if population]
    assert 250 <= len(kept) <= 260  # Those 50, and the 200 that were still open.
    assert all(rows[step] == run.rows[step] for step in kept)


def test_a_log_of_totals_is_small_and_has_every_step():
    run = Run(Keeping(10**8, totals_only=True))
    run.go(1000)
    assert replay(FOLDER, last_file_only=True).ledger.now == pytest.approx(900, abs=2)
    summary, rows = run.end()
    assert (summary.verdict, rows) == ("held", run.rows)
    assert b'"heard"' not in (FOLDER / "events.jsonl").read_bytes()


@pytest.mark.parametrize("make_room", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_deleted_or_emptied_log_is_started_again(make_room):
    run = Run(Keeping(10**8))
    run.go(50)
    make_room(FOLDER / "events.jsonl")
    run.go(250)
    assert run.end()[0].steps == 300


def test_a_compressed_file_that_is_cut_short_shows_as_damage():
    run = Run(Keeping(1_000_000))
    run.go(300)
    run.end()
    path = log_files(FOLDER)[1]
    path.write_bytes(path.read_bytes()[:-500])
    assert "damaged" in examine(FOLDER).summary.reasons[0]


def test_restarts_of_nodes_do_not_pile_up():
    run = Run(Keeping(10**8))
    for _ in range(30):
        run.network.crash_node("1", 1)
        run.go(12)
    assert len(run.audit.ledger.gap_tracker.senders) <= 7 + 4
    assert len(run.audit.traffic_totals.latest) <= 7 + 4 + 1


def test_files_do_not_pile_up_behind_a_slow_disk(monkeypatch):
    tidy, counts = archive.tidy, []

    def slow_tidy(folder, most_bytes):
        time.sleep(0.1)
        counts.append(len(list(folder.glob("*.jsonl"))))
        tidy(folder, most_bytes)

    monkeypatch.setattr(archive, "tidy", slow_tidy)
    run = Run(Keeping(200_000))
    run.go(150)
    run.end()
    assert (len(counts) > 3, max(counts)) == (True, 2)
