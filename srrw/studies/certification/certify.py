"""Certifying a scenario: margins and a forecast, pilot runs, a guarantee, and the decision."""

import functools
from collections.abc import Iterator

from msgspec.structs import replace

from controller_policies import Custom
from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.engines.simulator.sampler import Budget, Sampler, without_faults
from srrw.errors import InputError
from srrw.model.faults.adversary import Placement
from srrw.model.fields import MAX_POPULATION
from srrw.model.plan import store
from srrw.model.plan.certificate import Certificate
from srrw.model.plan.certified_scenario import CertifiedScenario, bare_spec
from srrw.model.plan.guarantee import Guarantee
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import import_user_code
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import DEFAULT_COVERAGE
from srrw.model.theory.recovery import reaction
from srrw.model.theory.theory import Theory
from srrw.model.theory.traps import WalkWithTraps
from srrw.studies.certification import guarantee, pilot
from srrw.studies.certification.adversary import against_adversary
from srrw.studies.certification.by_margins import by_margins, without_margins
from srrw.studies.certification.decision import decide
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.extinction import extinction
from srrw.studies.certification.pilot import Pilot
from srrw.studies.certification.under_faults import under_faults
from srrw.studies.certification.virtual_time import VirtualSampler

MIN_DRIFT_STEPS = 30


def by_theory_alone(model: Model, walk: WalkWithTraps | None = None) -> CertifiedScenario:
    """Certify by theory, unchecked by simulation. Never show this to a user as "certified"."""
    theory = Theory(model, walk) if model.has_margins else None
    walk = theory.walk if theory else walk or WalkWithTraps(model)
    certificate = by_margins(theory) if theory else without_margins(model, walk)
    return CertifiedScenario(model, walk, theory, certificate)


def restore(model: Model, certificate: Certificate) -> CertifiedScenario:
    """Rebuild what `certify` gave with this certificate, in another process, without simulating."""
    assert certificate.corridor is not None
    if model.is_guarded:
        model = model.changed(corridor=model.scenario.corridor.fixed_at(certificate.corridor))
    named = _at_its_worst(model, certificate)
    if named is not model:
        named = named.changed(corridor=model.scenario.corridor.fixed_at(certificate.corridor))
    theory = Theory(named).with_corridor(certificate.corridor) if model.has_margins else None
    walk = theory.walk if theory and named is model else WalkWithTraps(model)
    return CertifiedScenario(model, walk, theory, certificate)


def _at_its_worst(model: Model, certificate: Certificate) -> Model:
    """Return the model with the adversary's traps where they are worst for viability."""
    if (found := certificate.adversary) is None or found.kind != "trap":
        return model
    return model.with_traps_at(Placement(tuple(found.viability.nodes), found.viability.probability))


def certify_for_run(model: Model, on_spend: OnPart = no_progress) -> CertifiedScenario:
    """Certify a model as far as a run needs it.

    Most policies with memory are slow to certify, so for those it simulates only to find a
    corridor.
    """
    if model.scenario.corridor.levels and model.has_memory and not _is_quick(model):
        return by_theory_alone(model)
    adversary = model.scenario.adversary
    if adversary and adversary.is_rogue:
        certified = certify(model.changed(adversary=None), on_spend)
        left_out = "it leaves out the adversary's rogues; `srrw certify` simulates those"
    else:
        certified = certify(model, on_spend)
        if not (model.scenario.has_simulated_network and model.scenario.timing.pace == "clock"):
            return certified
        left_out = (
            "by the clock, a slow network changes the population; `srrw certify` simulates that"
        )
    withdrawn = replace(
        certified.certificate, certified=False, certified_by=[], guarantee=None, reasons=[left_out]
    )
    model = certified.model.changed(adversary=adversary)
    return CertifiedScenario(model, certified.walk, certified.theory, withdrawn)


def _is_quick(model: Model) -> bool:
    """Say whether the policy is a built-in compiled one, and so quick to certify.

    A user's policy is not looked at, since a monitor must not import it.
    """
    return model.common_policy.is_translated


def with_default_corridor(model: Model, on_spend: OnPart = no_progress) -> Model:
    """Return the model with the corridor that a run of it would get, as numbers."""
    corridor = certify(model, on_spend).certificate.corridor
    return model.changed(corridor=model.scenario.corridor.fixed_at(corridor)) if corridor else model


def certificate_of(
    model: Model,
    extinction_within: int | None = None,
    on_spend: OnPart = no_progress,
    *,
    with_faults: bool = False,
) -> Certificate:
    adversary = model.scenario.adversary
    if extinction_within is not None and adversary and adversary.is_rogue:
        raise InputError(
            "the chance of dying out leaves out rogue nodes. Count with `srrw simulate --runs`."
        )
    if with_faults and model.scenario.faults:
        if extinction_within is not None:
            raise InputError(
                "the chance of dying out leaves out the faults, so ask for it without "
                "--with-faults. Under faults, count with `srrw simulate --runs`."
            )
        return replace(_with_faults(model, on_spend).certificate, faults="included")
    certified = certify(model, on_spend, in_virtual_time=model.scenario.has_simulated_network)
    if model.scenario.faults:
        certified.certificate = replace(certified.certificate, faults="left_out")
    if extinction_within is None:
        return certified.certificate
    exposed, model = certified, certified.model
    if (named := _at_its_worst(model, certified.certificate)) is not model:
        exposed = CertifiedScenario(
            named, WalkWithTraps(named), certified.theory, certified.certificate
        )
    chance = extinction(exposed, extinction_within, on_spend)
    return replace(certified.certificate, extinction=chance)


def _with_faults(model: Model, on_spend: OnPart) -> CertifiedScenario:
    import_user_code(without_faults(model))
    if model.scenario.adversary:
        return against_adversary(model, lambda named: _with_faults(named, on_spend), on_spend)
    return under_faults(certify_for_run(model, on_spend), on_spend)


def certify(
    model: Model, on_spend: OnPart = no_progress, *, in_virtual_time: bool = False
) -> CertifiedScenario:
    """Find a model's corridor, and certify it by theory and simulation.

    The corridor always comes from the stepped model. The guarantee may come from free mode.
    """
    import_user_code(without_faults(model))
    if model.is_guarded and not model.scenario.corridor.levels:
        return _with_a_guard(model, on_spend, in_virtual_time=in_virtual_time)
    if model.scenario.adversary:
        each = functools.partial(certify, on_spend=on_spend, in_virtual_time=in_virtual_time)
        return against_adversary(model, each, on_spend)
    total = Budget(model, on_spend, virtual=in_virtual_time).total
    entry = store.Entry(model, total, in_virtual_time) if total else None
    if entry and (stored := entry.read()):
        certified = restore(model, stored)
        if certified.theory and stored.corridor:  # Only this part is for the scenario's shocks.
            recovery = reaction(certified.theory, stored.corridor, model.scenario.shock_targets)
            certified.certificate = replace(stored, recovery=recovery)
        return certified
    certified = _work_out(model, on_spend, in_virtual_time=in_virtual_time)
    if entry and certified.certificate.corridor:
        entry.write(certified.certificate)
    return certified


def _work_out(model: Model, on_spend: OnPart, *, in_virtual_time: bool) -> CertifiedScenario:
    unchecked = by_theory_alone(model)
    theory, certificate = unchecked.theory, unchecked.certificate
    if theory and theory.corridor is None:
        return unchecked
    budget = Budget(model, on_spend)
    trial, corridor = _pilot_and_corridor(model, certificate, budget)
    if corridor != certificate.corridor:
        theory = theory and theory.with_corridor(corridor)
        certificate = by_margins(theory) if theory else certificate
        certificate = replace(certificate, corridor=corridor, corridor_source="measured")
    if trial and not theory:
        drift, steps = list(trial.drift.rows(MIN_DRIFT_STEPS)), int(trial.drift.steps.sum())
        certificate = replace(certificate, measured_drift=drift, steps=steps)
    spec, bounded = bare_spec(model, corridor), None
    cap = model.scenario.tokens.max_population or pilot.room_to_overshoot(model, spec)
    sampler: Sampler | VirtualSampler = Sampler(model, replace(spec, max_population=cap), budget)
    if in_virtual_time:
        budget = Budget(model, on_spend, virtual=True)
        sampler = VirtualSampler(
            CertifiedScenario(model, unchecked.walk, theory, certificate), budget
        )
        trial = sampler.pilot(trial) if trial and trial.settled else None
        if trial is None:
            doubt = "the margins are for the stepped model, and were not checked on this network"
            certificate = replace(certificate, warnings=[*certificate.warnings, doubt])
    evidence = trial.evidence if trial and (trial.settled or trial.evidence.exploded) else None
    if (
        trial
        and trial.settled
        and (bounded := guarantee.bound(model.scenario, sampler, trial, corridor))
    ):
        certificate, evidence = replace(certificate, guarantee=bounded[0]), bounded[1]
    if evidence and not evidence.exploded:
        certificate = replace(certificate, simulated=evidence.estimates(corridor))
    warnings = list(_caveats(model, spec, certificate.guarantee, evidence))
    if not bounded and not (evidence and evidence.exploded):
        warnings.append(_why_no_guarantee(model, trial, budget))
    certificate = decide(certificate, model.scenario, theory, evidence)
    certificate = replace(certificate, warnings=certificate.warnings + warnings)
    return CertifiedScenario(model, unchecked.walk, theory, certificate)


def _with_a_guard(model: Model, on_spend: OnPart, *, in_virtual_time: bool) -> CertifiedScenario:
    """Find the corridor without the guard, whose limits follow from it, and then certify both."""
    adversary = model.scenario.adversary
    unguarded = model.changed(
        policy=replace(model.scenario.policy, guard=None),
        adversary=None if adversary and adversary.is_rogue else adversary,
    )
    found = certify(unguarded, on_spend)
    if (corridor := found.certificate.corridor) is None:
        return CertifiedScenario(model, found.walk, found.theory, found.certificate)
    fixed = model.changed(corridor=model.scenario.corridor.fixed_at(corridor))
    certified = certify(fixed, on_spend, in_virtual_time=in_virtual_time)
    source = found.certificate.corridor_source
    certified.certificate = replace(certified.certificate, corridor_source=source)
    return certified


def _caveats(
    model: Model, spec: RunSpec, bounds: Guarantee | None, evidence: Evidence | None
) -> Iterator[str]:
    if bounds and evidence and not evidence.exploded and evidence.peak > spec.max_population:
        yield (
            f"from a cold start the population reaches {evidence.peak:,}, and a run stops "
            f"above {spec.max_population:,}. Raise tokens.max_population"
        )
    if bounds and isinstance(model.common_policy, Custom) and bounds.steps < spec.steps:
        yield (
            f"the budget paid for runs of {bounds.steps:,} of the scenario's {spec.steps:,} "
            "steps, and a policy of your own may act otherwise later"
        )


def _pilot_and_corridor(
    model: Model, certificate: Certificate, budget: Budget
) -> tuple[Pilot | None, Levels]:
    proposed, forecast = certificate.corridor, certificate.forecast
    top = proposed[1] if proposed else max(10, model.scenario.tokens.initial)
    if forecast and certificate.corridor_source != "forecast":
        top = min(top, round(forecast.mean + 3 * forecast.sd) + 1)  # Given edges may be far out.
    spec = bare_spec(model, proposed)
    # The pilot's starts must not hit a tight cap, and a run that is extinct shows no corridor.
    cap = min(max(pilot.room_to_overshoot(model, spec), 4 * top), MAX_POPULATION)
    sampler = Sampler(model, replace(spec, max_population=cap, regenerate=True), budget)
    trial = pilot.run_pilot(sampler, top, pilot.least_steps(model, budget.total / top))
    # Runs that have not settled are still a better guide than a forecast that is in doubt.
    if (
        certificate.corridor_source == "forecast"
        and trial
        and not trial.evidence.exploded
        and (trial.settled or certificate.warnings or not proposed)
    ):
        coverage = model.scenario.corridor.coverage or DEFAULT_COVERAGE
        if trial.settled:
            pilot.extend(trial, sampler, reserved_runs=guarantee.least_runs(model.scenario))
        if not (proposed and pilot.confirms(trial.evidence, proposed, coverage)):
            return trial, pilot.central_interval(trial.evidence, coverage)
    if proposed is None:
        cause = "exploded" if trial else "cost more than --budget"
        raise InputError(
            f"{model.name}: corridor: the runs that were to measure it {cause}. "
            "Give corridor.low and corridor.high."
        )
    return trial, proposed


def _why_no_guarantee(model: Model, trial: Pilot | None, budget: Budget) -> str:
    if trial is None:
        cause = "does not pay for the shortest pilot runs. Raise --budget"
    elif not trial.settled:
        cause = f"ran out with the population unsettled after {trial.steps:,} steps. Raise --budget"
    else:
        more = 2 * guarantee.least_runs(model.scenario) * trial.run_cost
        cause = (
            f"pays for too few runs of {trial.steps:,} steps. "
            f"Try --budget {2 * (budget.total + more):.0e}"
        )
    return f"there is no guarantee: the budget of {budget.total:.3g} token-steps {cause}"
