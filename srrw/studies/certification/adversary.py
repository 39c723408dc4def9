"""The certificate against an adversary: that of the weakest of the worst placements found."""

import functools
import math
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from srrw.engines.simulator.sampler import Budget, Sampler
from srrw.model.faults.adversary import Placement, traps_text
from srrw.model.plan.certificate import Certificate, PlacementCertificate, Placements
from srrw.model.plan.certified_scenario import CertifiedScenario, bare_spec
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import Weakness
from srrw.studies.certification import pilot
from srrw.studies.certification.placements import PlacementSearch, Worst, count_placements

MAX_SEARCH_TOKEN_STEPS = 2.5e8
"""With the default budget. A budget that the user gives is the search's too."""

USUAL_STEPS = 2000
_LEAST_TRIED = 20


def against_adversary(
    model: Model, certify: Callable[[Model], CertifiedScenario], on_spend: Callable[[float], None]
) -> CertifiedScenario:
    """Certify a model against its adversary. `certify` takes a model whose traps are all named."""

    @functools.cache
    def certified(placement: Placement, corridor: Levels | None) -> CertifiedScenario:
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
    guarantee = certified(search.busiest, model.scenario.corridor.levels).certificate.guarantee
    steps = guarantee.steps if guarantee else USUAL_STEPS
    worst = worst_placements(model, search, corridor, steps, on_spend)
    placements = (worst.viability, worst.safety, Placement())
    corridor = corridor_of((*guesses, *placements))
    each = {one: certified(one, corridor).certificate for one in placements}
    sources = {
        certified(one, model.scenario.corridor.levels).certificate.corridor_source for one in each
    }
    certificate = replace(
        _weakest(each),
        corridor_source="measured" if "measured" in sources else min(sources),
        adversary=Placements(
            "all" if worst.is_exhaustive else "search",
            worst.tried,
            _count(model),
            *(_entry(one, each[one]) for one in placements),
        ),
    )
    return CertifiedScenario(model, walk, certified(worst.viability, corridor).theory, certificate)


def worst_placements(
    model: Model,
    search: PlacementSearch,
    corridor: Levels,
    steps: int,
    on_spend: Callable[[float], None] = lambda spent: None,
) -> Worst:
    """Search, within the budget, for the placements that are worst for the corridor.

    A run has `steps`, of which the first half is a warm-up, unless that leaves too few tries.
    """
    budget = Budget(model, on_spend)
    allowance = budget.total
    if model.scenario.corridor.budget is None:
        allowance = min(allowance, MAX_SEARCH_TOKEN_STEPS)
    affordable = int(allowance / (3 * _LEAST_TRIED * sum(corridor)))
    steps = max(pilot.least_steps(model), min(steps, affordable))
    budget.lift()
    spec = bare_spec(model, corridor)
    cap = model.scenario.tokens.max_population or pilot.room_to_overshoot(model, spec)
    return search.worst(
        Sampler(model, replace(spec, max_population=cap), budget), corridor, steps, allowance
    )


def _weakest(each: dict[Placement, Certificate]) -> Certificate:
    def strength(placement: Placement) -> tuple[bool, float]:
        guarantee = each[placement].guarantee
        return each[placement].certified, guarantee.in_corridor if guarantee else -math.inf

    weakest = min(each, key=strength)
    guarantee = each[weakest].guarantee
    return replace(
        each[weakest],
        guarantee=guarantee
        and replace(guarantee, traps=weakest.nodes, trap_probability=weakest.probability),
        reasons=[
            f"with {traps_text(*placement)}, {reason}"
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
