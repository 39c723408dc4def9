"""Whether a corridor is certified, and by what.

1. Simulation contradicts a corridor if the population explodes, or if outside the corridor the
   measured drift points away from it. Then nothing certifies it.
2. Simulation certifies a corridor if the guaranteed share of steps inside reaches the pass mark,
   and forks keep the population alive, not regeneration.
3. The margins certify a corridor if they hold. Where the budget was too small to check them, they
   count only if theory has no doubts about this graph, and it is not directed. They never count on
   a slow network whose nodes go by the clock, for a periodic walk, or with a guard.
"""

from statistics import NormalDist

from msgspec.structs import replace

from srrw.model.plan.certificate import Certificate, MeasuredDrift
from srrw.model.plan.guarantee import Basis
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import Scenario
from srrw.model.theory.curve import FOREVER
from srrw.model.theory.theory import Theory
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.guarantee import pass_mark

FALSE_ALARM = 1e-4
"""The chance that noise alone makes a contradiction, over all populations together."""

MIN_STEPS_AT_A_LEVEL = 100
MAX_REGENERATIONS_PER_FORK = 0.1


def decide(
    certificate: Certificate, scenario: Scenario, theory: Theory | None, evidence: Evidence | None
) -> Certificate:
    """Decide whether the corridor is certified, and return the certificate that says so.

    `certificate` has the margins' verdict and the guarantee. `evidence` is of settled runs.
    """
    corridor, objections = certificate.corridor, certificate.reasons if theory else []
    if corridor is None:
        return certificate
    if evidence and (contradiction := _contradiction(corridor, evidence)):
        if certificate.margins_hold:
            contradiction = f"the {certificate.method} margins hold, but {contradiction}"
        return _decided(certificate, [], [contradiction, *objections])
    bases: list[Basis] = []
    may_circulate = scenario.graph.directed or (
        scenario.tokens.handover == "confirmed" and theory and not theory.walk.is_reversible
    )
    if scenario.has_simulated_network and scenario.timing.pace == "clock":
        objections = ["by the clock, a slow network is not the process that the margins are for"]
    elif theory and scenario.policy.guard:
        objections = ["the margins leave out the guard"]
    elif theory and theory.walk.period > 1:
        objections = ["a periodic walk is not the process that the margins are for"]
    elif certificate.margins_hold and (evidence or not (certificate.warnings or may_circulate)):
        bases.append("margins")
    elif certificate.margins_hold:
        objections = ["the margins hold, but they are in doubt here and could not be checked"]
    if (shortfall := _shortfall(certificate, scenario, theory, evidence)) is None:
        bases.append("simulation")
    elif not bases:
        objections = [*objections, shortfall]
    return _decided(certificate, bases, [] if bases else objections)


def _decided(certificate: Certificate, bases: list[Basis], reasons: list[str]) -> Certificate:
    return replace(certificate, certified=bool(bases), certified_by=bases, reasons=reasons)


def _contradiction(corridor: Levels, evidence: Evidence) -> str | None:
    if evidence.exploded:
        return (
            f"in simulation the population exploded in {evidence.exploded} of {evidence.runs} "
            "runs. Fork less, or raise tokens.max_population"
        )
    low, high = corridor
    rows = evidence.drift.rows(MIN_STEPS_AT_A_LEVEL)
    outside = {row.z: row for row in rows if row.z and not low <= row.z <= high}
    limit = -NormalDist().inv_cdf(FALSE_ALARM / max(1, len(outside)))
    mean = evidence.mean_while_alive()
    measured = f"in simulation the mean population is {mean:.1f}"
    worst = min(outside.values(), key=lambda row: _pull(row, low), default=None)
    # Slow drift hides in noise, so a mean outside needs a clear pull back at that edge.
    edge = outside.get(low - 1 if mean < low else high + 1)
    if mean and not low <= mean <= high and (edge is None or _pull(edge, low) < limit):
        return f"{measured}, outside {list(corridor)}"
    if worst and _pull(worst, low) < -limit:
        return (
            f"{measured}, and at {worst.z} tokens it drifts away from {list(corridor)} by "
            f"{abs(worst.mean):.2g} ± {worst.standard_error:.1g} a step"
        )
    return None


def _pull(row: MeasuredDrift, low: int) -> float:
    """Return the drift towards the corridor, in standard errors."""
    return (row.mean if row.z < low else -row.mean) / max(row.standard_error or 0, 1e-12)


def _shortfall(
    certificate: Certificate, scenario: Scenario, theory: Theory | None, evidence: Evidence | None
) -> str | None:
    """Say why simulation does not certify the corridor, or return None if it does."""
    guarantee, simulated = certificate.guarantee, certificate.simulated
    if guarantee is None or simulated is None or evidence is None:
        return "simulation gives no guarantee within its budget. Raise --budget"
    if guarantee.in_corridor < pass_mark(scenario):
        return (
            f"in simulation the mean population is {simulated.mean:.1f}, with "
            f"{simulated.in_corridor:.1%} of steps inside. That guarantees "
            f"{guarantee.in_corridor:.1%} (pass mark {100 * pass_mark(scenario):g}%)"
        )
    by_regeneration = evidence.regenerations > MAX_REGENERATIONS_PER_FORK * evidence.forks
    if by_regeneration or (evidence.regenerations and theory and not theory.is_viable_alone):
        return "in simulation it is regeneration that keeps the population alive"
    if theory and theory.chain.last_rise() == FOREVER:
        return "simulation cannot rule out that a large population grows without end"
    return None
