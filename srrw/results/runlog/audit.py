"""From the records of an event log to the summary.

Every engine gets its summary this way, from the log that it has just written. So `srrw check`
cannot disagree with a run unless the log has changed.
"""

import math
import sys
from collections.abc import Callable, Sequence
from itertools import chain
from typing import TYPE_CHECKING

from msgspec import UNSET
from msgspec.structs import replace

from node_daemon.core.messages import Report, Traffic
from node_daemon.core.node import Carried
from node_daemon.core.randomness import Origin, origin_of
from srrw.model.faults import adversary
from srrw.model.faults.hindrances import Hindrances
from srrw.model.faults.kinds import Incident, Shock
from srrw.results.analysis.comparison import BandCrossings
from srrw.results.analysis.measurements import MAX_CURVES, Curves
from srrw.results.analysis.mismatches import Mismatches
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.recovery.first_touch import OnBlame
from srrw.results.analysis.suspects import SteppedSuspicion, Suspect, Suspicion
from srrw.results.analysis.tally import PopulationCounts, RunTotals, Tally
from srrw.results.ledger.deliveries import FreeDeliveries
from srrw.results.ledger.failures import FailureCount, new_failures
from srrw.results.ledger.free import FreeLedger
from srrw.results.ledger.landings import Landings
from srrw.results.ledger.lockstep import StepLedger
from srrw.results.ledger.steps import NodeCounts, StepTotals
from srrw.results.ledger.traffic import TrafficTotals
from srrw.results.runlog import records
from srrw.results.runlog.records import Header, Record
from srrw.results.runlog.summarising.flaws import ending_flaws, ledger_flaws, payload_notes
from srrw.results.runlog.summarising.summary import Resting, Summary, summarise

if TYPE_CHECKING:
    from srrw.results.analysis.blocks import Block

OnBlock = Callable[["Block"], None]

RECORDS_PER_BLOCK = 100
BOOTS_PER_NODE = 4


class Audit:
    def __init__(
        self,
        header: Header,
        on_step: Callable[[StepTotals], None] = lambda step: None,
        on_block: OnBlock | None = None,
        *,
        watches_nodes: bool = True,
    ) -> None:
        """Start the audit of the log that has this header.

        With `on_block`, simulated steps are held back and given to it many at a time.
        Unless it `watches_nodes`, a free run gets no suspects and no counts by node.
        """
        self.header = header
        self.tally = Tally.start(header.spec, PopulationCounts())
        self.node_counts = NodeCounts()
        self.paths: records.Paths | None = None
        self._crossings = BandCrossings(header.spec)
        self.ledger = FreeLedger(
            header.spec.patience_slots,
            joins_late=header.engine == "deployment",
            times_every_hop=header.spec.pace is not None,
            open_slots=header.open_slots,
        )
        self.failures: FailureCount | None = None
        if header.spec.slot_ms and header.revision:
            self.ledger.hindrances = Hindrances(header.spec.slot_ms, header.spec.patience_slots)
            self.failures = FailureCount()
        self._landings = Landings()
        self.mismatches = Mismatches()
        self.deliveries = FreeDeliveries()
        self._worse_links = header.spec.worse_links if header.engine == "deployment" else {}
        self.suspicion = Suspicion(waits_for_signs=header.engine == "deployment")
        self._stepped = SteppedSuspicion()
        self._simulated_suspects: list[Suspect] = []
        self._simulated_stranded = 0
        self._last_positions: dict[int, str] | None = None
        """Where tokens were as the last step ended. Free-running nodes go on, and may then wake."""
        self.unlogged: list[tuple[int, int]] = []
        """The first and last step of each time in which the log could not be written."""
        self._meters: dict[str, list[str]] = {}
        self.traffic_totals = TrafficTotals()
        self.last_subscribed: records.Subscribed | None = None
        self.on_step = on_step
        self.on_blame: OnBlame | None = None
        self._placed: list[Incident] = []
        self.has_puts = False
        """Whether `srrw put` has started a token in lockstep, which no scenario would repeat."""
        self.curves = Curves()
        self.latest_measured: dict[str, float] = {}
        self.on_carried: Callable[[int, list[Carried]], None] = lambda step, carried: None
        self._carried_step, self._carried = 0, list[Carried]()
        self._on_block, self._watches_nodes = on_block, watches_nodes
        self._held: list[records.Totals] = []
        self._step_ledger = StepLedger()
        self._pool: Pool | None = None
        self._end: records.End | None = None
        self.line = header.line
        """The highest line number so far. A record that does not go beyond it is left out."""
        self._last_step = sys.maxsize if header.endless else header.spec.steps
        self._damage: list[str] = []

    def feed(self, record: Record) -> None:
        if isinstance(record, records.Checkpoint) and (
            self.line == self.header.line or (record.replaces and record.line > self.line)
        ):
            self._restore(record)
        if record.line != self.line + 1 and len(self._damage) < 5:
            self._damage.append(
                f"the event log is damaged: line {record.line} follows line {self.line}, so "
                "records are missing or out of place"
            )
        if record.line <= self.line:
            return
        self.line, self._end = record.line, None
        if self._held and not self._goes_on_held(record):
            self._add_held()
        match record:
            case records.FaultLogged(incident):
                self._note_fault(incident)
            case records.Step():
                self._add_step(self._step_ledger.book(record))
                self.node_counts.add(record.visits, record.created)
                self._stepped.book(record)
                self.has_puts |= bool(record.born) and self._is_a_put(record)
                self._carry(record.step, record.carried)
            case records.Payloads(step, carried):
                self._carry(step, carried)
            case records.Totals() | records.Nodes() | records.Run() | records.Pooled():
                self._feed_simulated(record)
            case records.End():
                self._end = record
                for traffic in record.traffic:
                    self.traffic_totals.read(traffic)
            case _:
                self._feed_free(record)

    def checkpoint(self) -> records.Checkpoint:
        return records.Checkpoint(
            self.tally.with_predictions(None),  # They are large, and the header has them.
            self.ledger,
            self.traffic_totals,
            self.last_subscribed,
            self._damage,
            self.node_counts,
            self.mismatches,
            self._meters,
            self.unlogged,
            deliveries=self.deliveries,
            suspicion=self.suspicion,
            landings=self._landings,
            failures=self.failures,
        )

    @property
    def is_damaged(self) -> bool:
        return bool(self._damage)

    @property
    def is_closed(self) -> bool:
        return self._end is not None

    @property
    def incidents(self) -> list[Incident]:
        """Return the faults that have struck the first run, in order of time."""
        episodes = self.tally.episodes
        return self._placed + [one.incident for one in episodes.all[: episodes.started]]

    @property
    def suspects(self) -> list[Suspect]:
        spec = self.header.spec
        suspicion = self.suspicion if spec.slot_ms else self._stepped.suspicion
        return self._simulated_suspects or suspicion.suspects(spec.nodes)

    @property
    def lost_so_far(self) -> int:
        """Return a free run's lost tokens, with those of open steps, which may yet turn up."""
        still_open = self.ledger.open_steps.values()
        closed = self.tally.totals.counts.lost
        return closed + sum(len(one.losses) + one.lost_on_links for one in still_open)

    def close_steps(self) -> None:
        """In free mode, closes the open steps. The audit takes no more reports after this."""
        if self.header.spec.slot_ms:
            self._close_free_steps(math.floor(self.ledger.now) + 1, final=True)

    def last_tokens(self) -> list[int]:
        """Close the steps of a free-mode run, and return the tokens that were alive at the end."""
        self.close_steps()
        return self.ledger.alive_after(self.ledger.next_step - 1)

    def run_totals(self) -> RunTotals:
        """Close the steps, and return the totals of the run that the log has in full."""
        self.close_steps()
        self._pass_on_carried()
        self.tally.totals.measurements = self.curves.last or UNSET
        return self.tally.result()

    def finish(self) -> Summary:
        self._add_held()
        pool = self._pooled()
        band_steps = self._crossings.steps
        if pool.runs > 1:
            band_steps = self.paths.band_steps if self.paths else {}
        end, traffic = self._end, self.traffic_totals.total
        flaws = [*self._damage, *ending_flaws(self.header, pool, end)]
        flaws = flaws or list(ledger_flaws(pool, self._step_ledger.first_mismatch))
        if self.failures:
            failures = self.failures.total + (end.later_failures if end else 0)
            traffic = replace(traffic, handler_failures=min(failures, pool.counts.token_steps))
            end = end if failures or not end else replace(end, handler_error=None)
        return summarise(
            self.header,
            pool,
            end,
            traffic,
            band_steps=band_steps,
            missing_reports=self.ledger.gap_tracker.missing_reports,
            flaws=[*flaws, *self.mismatches.flaws(self.ledger.now)],
            more_notes=[
                *self.mismatches.notes(self.ledger.now),
                *self._landings.notes(),
                *payload_notes(pool, end, has_measurements=bool(self.curves.by_name)),
            ],
            unlogged=self.unlogged,
            suspects=self.suspects,
            resting=Resting(sum(self.node_counts.visits.values()), self._stranded()),
        )

    def _is_a_put(self, record: records.Step) -> bool:
        is_inserted = any(origin_of(token) is Origin.INSERTED for token, _ in record.born)
        due = (one.fault for one in self.incidents if one.fault.at == record.step)
        return is_inserted and not any(isinstance(fault, Shock) for fault in due)

    def _stranded(self) -> int:
        last = self.ledger.positions() if self._last_positions is None else self._last_positions
        free = (last[token] for token in self.last_tokens() if token in last)
        positions = chain(self._step_ledger.positions.values(), free)
        return self._simulated_stranded or self.header.spec.count_stranded(positions)

    def _note_fault(self, incident: Incident) -> None:
        self.tally.note_fault(incident)
        self._placed += [incident] * (incident.number == adversary.NUMBER)
        self._crossings.add(incident)
        if self.header.spec.slot_ms is None:
            self._stepped.deliveries.note_fault(incident)
            return
        self.deliveries.note_fault(incident)
        if self.ledger.hindrances:
            self.ledger.hindrances.add(incident)
        if isinstance(incident.fault, Shock):
            self._landings.add(incident.fault.at, incident.fault.level)

    def _restore(self, checkpoint: records.Checkpoint) -> None:
        """Take over the state in a checkpoint.

        The steps that were closed meanwhile go to `on_step`, with their population if it has that.
        """
        closed = checkpoint.tally.totals.counts.steps
        first_kept = closed - len(checkpoint.populations)
        is_opening = self.line == self.header.line
        for step in range(first_kept if is_opening else self.tally.totals.counts.steps, closed):
            population = checkpoint.populations[step - first_kept] if step >= first_kept else None
            self.on_step(StepTotals(step, population=population or 0, known=population is not None))
        self.tally = checkpoint.tally.with_predictions(self.header.spec.predictions)
        self.ledger = checkpoint.ledger
        self.traffic_totals, self.node_counts = checkpoint.traffic_totals, checkpoint.node_counts
        self.last_subscribed, self._damage = checkpoint.listening, checkpoint.damage
        self.mismatches, self._meters = checkpoint.mismatches, checkpoint.meters
        self.unlogged = checkpoint.unlogged
        self.deliveries = checkpoint.deliveries or self.deliveries
        self.suspicion = checkpoint.suspicion or self.suspicion
        self._landings = checkpoint.landings or self._landings
        self.failures = checkpoint.failures
        if checkpoint.replaces:
            self.line = checkpoint.line - 1

    def _feed_simulated(self, record: Record) -> None:
        match record:
            case records.Totals():
                self._held.append(record)
                if not self._on_block:
                    self._add_held()
            case records.Nodes(counts, suspects, stranded):
                self._simulated_stranded = stranded
                self.node_counts, self._simulated_suspects = counts, suspects
            case records.Run(run):
                self._pooled().add(run)
            case records.Pooled(by_population, paths):
                self.paths = paths
                self.tally.by_population.merge(by_population)

    def _goes_on_held(self, record: Record) -> bool:
        following = self._held[-1].step + len(self._held[-1].population)
        is_next = isinstance(record, records.Totals) and record.step == following
        return is_next and len(self._held) < RECORDS_PER_BLOCK

    def _add_held(self) -> None:
        held, self._held = self._held, []
        is_next = held and held[0].step == self.tally.totals.counts.steps
        if self._on_block and is_next and not self.header.spec.slot_ms:
            from srrw.results.analysis.blocks import add_block  # A monitor does without numpy.
            from srrw.results.runlog.simulated_steps import as_block

            if block := as_block(held):
                add_block(self.tally, block)
                self._crossings.observe_all(block.first, block.population)
                self._on_block(block)
                return
        for record in held:
            for totals in record.steps():
                self._add_step(totals)

    def _feed_free(self, record: Record) -> None:
        ledger = self.ledger
        match record:
            case records.ReportReceived(time, report):
                self._hear(report, time)
            case records.PresenceHeard(time, node, "answered"):
                self.deliveries.hear_answer(node, time)
            case records.PresenceHeard(time, node, event):
                self.deliveries.hear_presence(node, time, online=event == "joined")
                self.suspicion.excuse(node)
                if ledger.hindrances:
                    ledger.hindrances.hear_presence(node, time, online=event == "joined")
            case records.RulesChanged(time, heard):
                self.mismatches.hear(heard, time)
            case records.Heartbeat(time, traffic):
                self._beat(time, traffic)
            case records.Subscribed(time, outage_slots):
                first, self.last_subscribed = self.last_subscribed is None, record
                from_the_start = first and not ledger.joins_late
                resync_slots = 0 if from_the_start else outage_slots + ledger.patience
                ledger.gap_tracker.listen(time, resync_slots, first=first)
            case records.Disconnected():
                ledger.disconnect()
            case records.Unheard(since, until):
                ledger.gap_tracker.add_gap(since, until)

    def _beat(self, time: float, traffic: Traffic | None) -> None:
        ledger, run = self.ledger, self.tally.totals
        ledger.advance(time)
        if run.exploded_at is None and len(ledger.alive) > self.header.spec.max_population:
            run.exploded_at = max(0, math.floor(time))  # The listener stops here.
        if traffic:
            self.traffic_totals.read(traffic)
        for step, heard_from in self.deliveries.close(ledger, self._last_step):
            self.suspicion.add(step, heard_from)
        self._close_free_steps(ledger.closable_before)

    def _hear(self, report: Report, time: float) -> None:
        if time >= self._last_step and self._last_positions is None:
            self._last_positions = self.ledger.positions()
        growth = new_failures(report, self.ledger.gap_tracker, self.traffic_totals)
        if self._watches_nodes and (report.senders or report.refused):
            self.deliveries.hear_arrivals(report, max(time, self.ledger.now), self.ledger)
        if self.ledger.hear(report, time):
            if self.failures:
                self.failures.hear(report, growth, is_late=time >= self._last_step)
            if self._watches_nodes:
                for node in self.deliveries.hear(report, self.ledger.now, self._worse_links):
                    self.suspicion.take_back(node)
                self.node_counts.add(report.visits if time < self._last_step else ())
            if time < self._last_step:
                self._carry(max(0, math.floor(self.ledger.now)), report.carried)
        self.traffic_totals.read(report.traffic)
        if self.ledger.joins_late and report.visits:
            self._forget_old_boots(report.visits[0].node, report.traffic.meter)

    def _carry(self, step: int, carried: Sequence[Carried]) -> None:
        if carried:
            if step != self._carried_step:
                self._pass_on_carried()
            self._carried_step = step
            self._carried += carried
            for name, value in (pair for one in carried for pair in one.measured.items()):
                if name in self.latest_measured or len(self.latest_measured) < MAX_CURVES:
                    self.latest_measured[name] = value
            self.tally.totals.counts.bytes_moved += sum(one.sent_bytes for one in carried)

    def _pass_on_carried(self) -> None:
        if self._carried:
            self.curves.add(self._carried_step, self._carried)
            self.on_carried(self._carried_step, self._carried)
            self._carried = []

    def _forget_old_boots(self, node: str, meter: str) -> None:
        """Forget the running counts from all but a node's latest boots.

        Each restart of a node brings new ones, which would pile up over months.
        """
        if meter in (meters := self._meters.setdefault(node, [])):
            return
        meters.append(meter)
        for old in meters[:-BOOTS_PER_NODE]:
            if self.ledger.gap_tracker.forget_sender(old):
                self.traffic_totals.latest.pop(old, None)
                meters.remove(old)

    def _close_free_steps(self, before_step: int, *, final: bool = False) -> None:
        for totals in self.ledger.close(min(before_step, self._last_step), final=final):
            self._landings.observe(totals)
            self._add_step(totals)

    def _add_step(self, totals: StepTotals) -> None:
        missing = range(self.tally.totals.counts.steps, min(totals.step, self.header.spec.steps))
        for step in missing:
            self._add_step(StepTotals(step, known=False))
        self.tally.add(totals, self.on_blame)
        if totals.known:
            self._crossings.observe(totals.step, totals.population)
        self.on_step(totals)

    def _pooled(self) -> Pool:
        if self._pool is None:
            self._pool = Pool(self.header.spec, self.run_totals(), self.tally.by_population)
        return self._pool
