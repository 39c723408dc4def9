"""The part of a certificate that theory gives: margins, the forecast and the limits."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csgraph

from controller_policies import Regime
from srrw.model.graphs.graph import Floats
from srrw.model.plan.certificate import Certificate, Cost, Envelope, Forecast, Level, Obstructions
from srrw.model.scenario.model import Model
from srrw.model.theory.curve import FOREVER
from srrw.model.theory.density import spatial_mean
from srrw.model.theory.envelope import Envelopes
from srrw.model.theory.margins import ages_in_use, first_failure
from srrw.model.theory.objections import objections
from srrw.model.theory.recovery import reaction
from srrw.model.theory.theory import Theory
from srrw.model.theory.traps import WalkWithTraps

MIXING_ACCURACY = 0.01
RINGING = 1.5
SLOW_MIXING = 4.0
"""Without a spatial mean, the forecast is in doubt if the gap is under this many death rates."""

ASSUMPTIONS = {
    "exact": "exact treats the tokens as independent stationary walks. Copies start beside their "
    "parents, so it is an approximation, and best on graphs that mix well.",
    "paper": "paper assumes that every other token has just left the node, and deaths at the "
    "absorption pressure. It understates the population; it is for the paper's examples.",
    "envelope": "envelope bounds the exact eligibility by two exponentials, with deaths at the "
    "absorption pressure, as the theorems do. It ignores their block error, which has no formula.",
    "measured": "this policy keeps state, so it has no margins. Only simulation can certify it.",
    "trace": "a graph that changes has no stationary law, and so no margins. Only simulation can "
    "certify a corridor on it.",
}


def by_margins(theory: Theory) -> Certificate:
    corridor, walk, fork = theory.corridor, theory.walk, theory.ages.span("fork", Regime.LOW)
    reasons, forecast = list(objections(theory)), _forecast(theory)
    mixing = None
    if walk.spectral_gap and walk.is_reversible:  # Else the gap bounds no mixing time.
        mixing = math.ceil(-math.log(MIXING_ACCURACY * walk.stationary.min()) / walk.spectral_gap)
    shock_targets = theory.model.scenario.shock_targets
    return replace(
        without_margins(theory.model, walk),
        method=theory.method,
        corridor=corridor,
        certified=not reasons,
        certified_by=[] if reasons else ["margins"],
        margins_hold=not reasons,
        reasons=reasons,
        warnings=list(_doubts(theory, forecast)),
        assumptions=ASSUMPTIONS[theory.method],
        death_rate=theory.margins.death_rate,
        mixing_time=mixing,
        block_length=mixing and mixing + 4 * max(fork.first_age, fork.last_age),
        sampled_nodes=len(theory.ages.mass) if theory.ages.sample.replicates else None,
        forecast=forecast,
        obstructions=_obstructions(theory),
        cost=_cost(theory),
        recovery=reaction(theory, corridor, shock_targets) if corridor else None,
        levels=_levels(theory),
        envelope=_envelope(theory),
    )


def without_margins(model: Model, walk: WalkWithTraps) -> Certificate:
    """Return a certificate with what can be said of any policy before it is simulated."""
    asked, is_fixed = model.scenario.corridor, not model.graph.trace
    subject = "this policy" if is_fixed else "a graph that changes"
    certificate = Certificate(
        corridor=asked.levels,
        corridor_source="given"
        if asked.levels
        else "margins"
        if asked.safety_margin
        else "forecast",
        certified=False,
        certified_by=[],
        reasons=[f"{subject} has no margins, and only `srrw certify` simulates it beforehand"],
        warnings=[],
        notes=list(model.graph.notes),
        method="measured",
        assumptions=ASSUMPTIONS["measured" if is_fixed else "trace"],
    )
    if not is_fixed:
        return certificate
    return replace(
        certificate,
        absorption_pressure=walk.pressure,
        death_rate=walk.death_rate,
        spectral_gap=walk.spectral_gap,
        stationary=dict(zip(model.graph.names, walk.stationary.tolist(), strict=True)),
    )


def _levels(theory: Theory) -> list[Level]:
    high = theory.corridor[1] if theory.corridor else 0
    z = np.arange(1, max(10, high + max(5, high // 4)) + 1)
    viability = np.array([one.viability[Regime.LOW].over(z) for one in theory.all_margins])
    safety = np.array([one.safety[Regime.HIGH].over(z) for one in theory.all_margins])
    error = np.abs(np.r_[viability - viability[0], safety - safety[0]]).max(axis=0)
    columns = (z, theory.margins.eligibility.over(z), viability[0], safety[0], error)
    return list(map(Level, *(column.tolist() for column in columns)))


def _forecast(theory: Theory) -> Forecast | None:
    if not theory.all_laws:
        return None
    law = theory.all_laws[0]
    inside = law.inside(theory.corridor) if theory.corridor else None
    error = max(abs(other.mean - law.mean) for other in theory.all_laws)
    return Forecast(law.mean, law.sd, inside, error, spatial_mean(theory))


def _envelope(theory: Theory) -> Envelope:
    bounds = Envelopes.of(theory.ages, ages_in_use(theory.ages))
    names = [theory.model.graph.names[node] for node in theory.ages.sample.nodes]

    def by_name(constants: Floats) -> dict[str, float | None]:
        return {
            name: c if 0 < c < math.inf else None
            for name, c in zip(names, constants.tolist(), strict=True)
        }

    slow = by_name(bounds.slow)
    return Envelope(min(filter(None, slow.values()), default=None), slow, by_name(bounds.fast))


def _obstructions(theory: Theory) -> Obstructions:
    if theory.corridor is None:
        return Obstructions(None, None)
    (low, high), margins, fork = theory.corridor, theory.margins, theory.ages.span("fork")
    at_best = margins.most_eligible(fork.first_age) * fork.cap - margins.death_rate
    return Obstructions(
        at_best.first_not_positive(1, max(1, low - 1)),
        first_failure(margins.best_safety, theory.switch, high + 1, FOREVER),
    )


def _cost(theory: Theory) -> Cost:
    fork, deaths = theory.ages.span("fork"), theory.margins.death_rate
    if not fork.cap:  # Then there is no age from which nodes fork, and no cap to ask for.
        ratio = _ratio(0.0, deaths) if theory.law else None
        return Cost(0.0, None, None, ratio, ratio)
    eligible = theory.margins.most_eligible(fork.first_age)
    bound = 0.0
    if theory.law:
        z = np.flatnonzero(theory.law.shares > 1e-15)
        bound = fork.cap * float(z * theory.law.shares[z] @ eligible.over(z)) / theory.law.mean
    return Cost(
        fork_cap=fork.cap,
        least_fork_cap=_ratio(deaths, eligible(1)),
        least_fork_cap_for_corridor=_ratio(deaths, eligible(max(1, theory.corridor[0] - 1)))
        if theory.corridor
        else None,
        ratio=_ratio(bound, deaths) if theory.law else None,
        stationary_ratio=_ratio(bound, theory.walk.pressure) if theory.law else None,
    )


def _ratio(above: float, below: float) -> float | None:
    return above / below if below > 1e-290 else None


def _doubts(theory: Theory, forecast: Forecast | None) -> Iterator[str]:
    """Yield the signs that the margins and the forecast do not fit this graph or policy."""
    walk = theory.walk
    if walk.period > 1:
        yield (
            f"the walk is periodic: a token can be back only every {walk.period} steps, and its "
            "copies keep in step with it. So it has no mixing time, the margins and the forecast "
            "do not apply, and only simulation can certify. Any graph.laziness above 0 ends that"
        )
        return
    passable = walk.trap_probabilities < 1
    adjacency = theory.model.graph.adjacency
    if (
        not passable.all()
        and csgraph.connected_components(adjacency[passable][:, passable], connection="strong")[0]
        > 1
    ):
        yield (
            "traps of probability 1 cut the graph, so tokens never leave their part of it, but "
            "the margins and the forecast take them to be everywhere"
        )
    if theory.model.graph.directed and walk.spectral_gap * walk.size < 1:
        yield (
            "tokens go round this directed graph faster than they spread, so they travel in packs, "
            "but the margins and the forecast take them to be independent"
        )
    if "burst_steps" in theory.model.graph.links:
        yield (
            "losses come in spells, but the death rate, the margins and the forecast take them to "
            "be independent"
        )
    if forecast is None or theory.switch:
        return
    if forecast.spatial_mean and abs(forecast.spatial_mean / forecast.mean - 1) > 0.05:
        yield (
            "the graph mixes too slowly for the forecast: allowing for an uneven density of "
            f"tokens moves its mean from {forecast.mean:.3g} to {forecast.spatial_mean:.3g}"
        )
    elif not forecast.spatial_mean and walk.spectral_gap < SLOW_MIXING * walk.death_rate:
        yield (
            "the graph mixes too slowly for the forecast: "
            "tokens often die before they have crossed it"
        )
    # An age reflects the population over that many past steps. Such delayed feedback overshoots,
    # and oscillates by itself once its strength times the delay passes π² / 2.
    level, drift = max(1, round(forecast.mean)), theory.exact.viability[Regime.IN]
    if level * (drift(level) - drift(level + 1)) * theory.ages.span("fork").last_age > RINGING:
        yield (
            "the fork age is long against a token's life, so the population will swing far more "
            "than the forecast says. Fork earlier and less"
        )
    if forecast.mean < 10:
        yield (
            "at so few tokens the forecast is too narrow, and overstates the share of steps inside"
        )
