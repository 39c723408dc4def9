"""The guarantee under a scenario's faults, from whole runs of the scenario as it stands.

The margins know nothing of faults, so only these runs can certify. Each gives the share of its
steps inside as its verdict would count it, and draws its own random schedules.
"""

import copy
import math

import numpy as np
from msgspec.structs import replace

from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.engines.simulator.repeats import Repeats
from srrw.engines.simulator.sampler import Budget, run_cost
from srrw.errors import counted
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.plan.guarantee import Guarantee, Simulated
from srrw.results.analysis.pool import Pool
from srrw.results.analysis.verdict import HandlerFailures, judge
from srrw.studies.certification import betting
from srrw.studies.certification.evidence import standard_error
from srrw.studies.certification.guarantee import MAX_RUNS, confidence_of, is_tight, least_runs
from srrw.studies.certification.runs import BOUNDING_RUNS, PILOT_RUNS


def under_faults(calm: CertifiedScenario, on_spend: OnPart = no_progress) -> CertifiedScenario:
    """Replace what the certificate says of runs without faults. It has a budget of its own."""
    scenario, corridor = calm.scenario, calm.certificate.corridor
    certificate = replace(calm.certificate, faults="included", guarantee=None, simulated=None)
    if corridor is not None:
        budget = Budget(calm.model, on_spend, virtual=bool(scenario.slot_ms))
        certificate = _decided(replace(certificate, warnings=[]), calm, budget)
    return CertifiedScenario(calm.model, calm.walk, calm.theory, certificate)


def _decided(certificate: Certificate, calm: CertifiedScenario, budget: Budget) -> Certificate:
    scenario, pilot, repeats = calm.scenario, Repeats(calm), Repeats(calm)
    mark, confidence = max(scenario.expect.least_share_inside, 0.5), confidence_of(scenario)
    wanted, cost = least_runs(scenario), run_cost(calm.model, calm.spec)
    if wanted * cost <= 2 * budget.left:
        pilot.add(PILOT_RUNS[:2])
        budget.spend(pilot.token_steps)
        cost = run_cost(calm.model, calm.spec, pilot.token_steps / 2)
    if not pilot.pool or wanted * cost > budget.left:
        reason = (
            f"the budget of {budget.total:.3g} token-steps pays for too few runs of "
            f"{scenario.steps:,} steps. Try --budget {8 * wanted * cost:.0e}"
        )
        return replace(certificate, certified=False, certified_by=[], reasons=[reason])
    share, most = 0.0, min(int(budget.left / cost), MAX_RUNS)
    while (made := len(repeats.shares)) < wanted:
        for _ in repeats.adding(BOUNDING_RUNS[made:wanted]):
            budget.spend(cost)
        shares = np.array(repeats.shares)
        share = betting.lower_bound(shares, confidence)
        wanted = 0 if is_tight(share, shares.mean(), mark) else min(math.ceil(1.3 * wanted), most)
    assert repeats.pool is not None
    # The pilot sets the range, because the bounded runs themselves must not.
    ceiling, means = max(1, math.ceil(2 * max(pilot.means))), np.array(repeats.means)
    low, high = betting.interval(np.minimum(means / ceiling, 1), confidence)
    guarantee = Guarantee(
        confidence,
        len(means),
        scenario.steps,
        repeats.longest_warmup,
        share,
        (low * ceiling, high * ceiling),
        ceiling,
        scenario.timing.mode,
        with_faults=True,
    )
    simulated = Simulated(
        float(means.mean()),
        standard_error(means),
        repeats.pool.by_population.mean_and_sd()[1],
        float(np.mean(repeats.shares)),
    )
    reasons = _objections(repeats.pool, but_for_shares=share < mark)
    if share < mark:
        reasons.insert(
            0,
            f"under its faults {simulated.in_corridor:.1%} of steps are inside, which guarantees "
            f"{math.floor(1000 * share) / 10}% (pass mark {100 * mark:.4g}%)",
        )
    late = repeats.pool.overdue_runs
    return replace(
        certificate,
        guarantee=guarantee,
        simulated=simulated,
        certified=not reasons,
        certified_by=[] if reasons else ["simulation"],
        reasons=reasons,
        warnings=[
            f"{late:,} of the {counted(len(means), 'run')} had a recovery that took too long, "
            "which violates a run"
        ]
        * bool(late),
    )


def _objections(pool: Pool, *, but_for_shares: bool) -> list[str]:
    """Return what else would keep these runs from holding, but for single late recoveries."""
    judged = copy.copy(pool)
    judged.spec = replace(pool.spec, expected_share_inside=None)
    if but_for_shares:
        judged.spec = replace(judged.spec, expected_share=0)
    if pool.overdue_runs < pool.runs / 2:
        judged.overdue = None
    verdict, reasons = judge(judged, HandlerFailures(), [])
    return [] if verdict == "held" else reasons
