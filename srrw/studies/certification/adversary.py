"""The certificate against an adversary: that of the weakest of the worst placements found."""

import functools
import math
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.engines.simulator.sampler import REFERENCE_COST, Budget, Sampler, without_faults
from srrw.model.faults.adversary import Adversary, Placement, traps_text
from srrw.model.plan.certificate import Certificate, PlacementCertificate, Placements
from srrw.model.plan.certified_scenario import CertifiedScenario, bare_spec
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import Weakness
from srrw.studies.certification import pilot
from srrw.studies.certification.placements import PlacementSearch, Worst, count_placements
from srrw.studies.certification.under_faults import under_faults

MAX_SEARCH_TOKEN_STEPS = 2.5e8
"""With the default budget. A budget that the user gives is the search's too."""

USUAL_STEPS = 2000
_LEAST_TRIED = 20


def against_adversary(
    model: Model, certify: Callable[[Model], CertifiedScenario], on_spend: OnPart
) -> CertifiedScenario:
    """Certify a model against its adversary. `certify` takes a model without one.

    Traps become named ones. Theory knows no rogues, so those are certified as faults are, for the
    corridor that the network has without them.
    """
    adversary = model.scenario.adversary
    assert adversary is not None

    @functools.cache
    def certified(placement: Placement, corridor: Levels | None) -> CertifiedScenario:
        if adversary.is_rogue and placement.nodes:
            calm = certified(Placement(), corridor)
            if corridor is None:
                return calm
            return _with_rogues(
                calm,
                replace(adversary, traps=len(placement.nodes), nodes=placement.nodes),
                on_spend,
            )
        named, asked = model.with_traps_at(placement), model.scenario.corridor
        return certify(named.changed(corridor=asked.fixed_at(corridor)) if corridor else named)

    def corridor_of(placements: Iterable[Placement]) -> Levels | None:
        if given := model.scenario.corridor.levels:
            return given
        found = [c for one in placements if (c := certified(one, None).certificate.corridor)]
        return (min(low for low, _ in found), max(high for _, high in found)) if found else None

    walk = WalkWithTraps(model)
    search = PlacementSearch(model, Weakness(model.graph, walk))
    guesses = (Placement(), search.busiest)
    if (corridor := corridor_of(guesses)) is None:
        first = certified(search.busiest, None)
        return CertifiedScenario(model, walk, first.theory, first.certificate)
    typical = Placement() if adversary.is_rogue else search.busiest
    guarantee = certified(typical, model.scenario.corridor.levels).certificate.guarantee
    steps = guarantee.steps if guarantee else USUAL_STEPS
    worst = worst_placements(model, search, corridor, steps, on_spend)
    placements = (worst.viability, worst.safety, Placement())
    corridor = corridor_of((*guesses, *placements))
    each = {one: certified(one, corridor).certificate for one in placements}
    sources = {
        certified(one, model.scenario.corridor.levels).certificate.corridor_source for one in each
    }
    viability, safety, none = (_entry(one, each[one]) for one in placements)
    certificate = replace(
        _weakest(each, adversary.kind),
        corridor_source="measured" if "measured" in sources else min(sources),
        adversary=Placements(
            "all" if worst.is_exhaustive else "search",
            worst.tried,
            _count(model),
            viability,
            safety,
            none,
            kind=adversary.kind or "trap",
        ),
    )
    return CertifiedScenario(model, walk, certified(worst.viability, corridor).theory, certificate)


def _with_rogues(calm: CertifiedScenario, placed: Adversary, on_spend: OnPart) -> CertifiedScenario:
    """Certify under an adversary that has only one placement, with faults if `calm` has them."""
    has_faults = calm.certificate.faults == "included"
    is_stepped = not (has_faults or calm.scenario.has_simulated_network)
    model = without_faults(calm.model) if is_stepped else calm.model
    model = model.changed(adversary=placed, faults=model.scenario.faults * has_faults)
    found = under_faults(
        CertifiedScenario(model, calm.walk, calm.theory, calm.certificate), on_spend
    )
    guarantee = found.certificate.guarantee
    found.certificate = replace(
        found.certificate,
        faults=calm.certificate.faults,
        guarantee=guarantee and replace(guarantee, with_faults=has_faults),
    )
    return found


def worst_placements(
    model: Model,
    search: PlacementSearch,
    corridor: Levels,
    steps: int,
    on_spend: OnPart = no_progress,
) -> Worst:
    """Search, within the budget, for the placements that are worst for the corridor.

    A run has `steps`, of which the first half is a warm-up, unless that leaves too few tries.
    """
    budget = Budget(model, on_spend)
    allowance = budget.total
    if model.scenario.corridor.budget is None:
        allowance = min(allowance, MAX_SEARCH_TOKEN_STEPS)
    if model.scenario.adversary and model.scenario.adversary.is_rogue:
        allowance /= REFERENCE_COST
    affordable = int(allowance / (3 * _LEAST_TRIED * sum(corridor)))
    steps = max(pilot.least_steps(model), min(steps, affordable))
    budget.lift()
    spec = bare_spec(model, corridor)
    cap = model.scenario.tokens.max_population or pilot.room_to_overshoot(model, spec)
    return search.worst(
        Sampler(model, replace(spec, max_population=cap), budget), corridor, steps, allowance
    )


def _weakest(each: dict[Placement, Certificate], kind: str | None) -> Certificate:
    def strength(placement: Placement) -> tuple[bool, float]:
        guarantee = each[placement].guarantee
        return each[placement].certified, guarantee.in_corridor if guarantee else -math.inf

    weakest = min(each, key=strength)
    guarantee = each[weakest].guarantee
    return replace(
        each[weakest],
        guarantee=guarantee
        and replace(
            guarantee,
            traps=weakest.nodes,
            trap_probability=weakest.probability,
            adversary_kind=kind,
        ),
        reasons=[
            f"with {traps_text(*placement, kind)}, {reason}"
            for placement, one in each.items()
            for reason in one.reasons
        ],
        warnings=list(dict.fromkeys(text for one in each.values() for text in one.warnings)),
    )


def _entry(placement: Placement, certificate: Certificate) -> PlacementCertificate:
    return PlacementCertificate(
        list(placement.nodes),
        placement.probability,
        certificate.certified,
        certificate.certified_by,
        certificate.guarantee,
        certificate.simulated,
        certificate.death_rate,
    )


def _count(model: Model) -> int | None:
    assert model.scenario.adversary is not None
    return count_placements(len(model.adversary_nodes), model.scenario.adversary.traps, 10**15)
