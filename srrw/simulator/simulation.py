"""`srrw simulate`: runs of the stepped model, into a run folder."""

import threading
import time
from pathlib import Path

from node_daemon.messages import Traffic
from srrw.errors import InputError
from srrw.monitor import records
from srrw.monitor.folder import start_run
from srrw.monitor.log import EventLog
from srrw.monitor.progress import Progress, no_progress
from srrw.monitor.tally import Tally
from srrw.plan.planning import Plan
from srrw.scenario import faults
from srrw.scenario.files import to_toml
from srrw.scenario.model import Model
from srrw.simulator.reference import simulate_steps


def check_simulable(model: Model) -> None:
    if model.scenario.timing.mode == "free":
        raise InputError(
            f'{model.name}: timing.mode: the simulator has no clocks, so it cannot run "free". '
            "Use `srrw run`, or --set timing.mode=lockstep for the stepped model."
        )
    for index, fault in enumerate(model.scenario.faults):
        if isinstance(fault, faults.Outage):
            raise InputError(
                f"{model.name}: faults.{index}: the simulator has no broker to crash. "
                "Use `srrw run`, or remove the fault."
            )


def simulate(
    plan: Plan, out: Path | None, runs: int, stop: threading.Event, progress: Progress = no_progress
) -> Path:
    """Writes the folder's scenario and event log, and returns the folder."""
    check_simulable(plan.model)
    folder = start_run(out, to_toml(plan.resolved_scenario()), plan.terms, "simulator", runs)
    traffic = Traffic("simulator")
    started = time.perf_counter()
    with EventLog(folder) as log:
        for run in range(runs):
            tally = Tally.start(plan.terms)
            for incident in plan.incidents(run):
                tally.episodes.add(incident)
                if run == 0:
                    log.write(records.Struck(incident))
            for totals in simulate_steps(plan, run, traffic):
                tally.add(totals)
                if run == 0:
                    log.write(records.Totals(totals))
                progress(run * plan.terms.steps + totals.step + 1, totals.population)
                if stop.is_set():
                    break
            if run and not stop.is_set():
                log.write(records.Run(tally.result()))
            if stop.is_set() or tally.totals.exploded_at is not None:
                break
        ending: records.Ending = "interrupted" if stop.is_set() else "finished"
        log.write(records.End(ending, time.perf_counter() - started, traffic=[traffic]))
    return folder
