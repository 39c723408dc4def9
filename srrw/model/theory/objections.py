"""Why the margins do not hold: at which population, by how much, and what would mend it."""

from collections.abc import Iterator

from controller_policies import Regime
from srrw.model.fields import MAX_POPULATION
from srrw.model.theory.curve import FOREVER
from srrw.model.theory.margins import ByRegime, first_failure, in_force, last_failure
from srrw.model.theory.theory import Theory


def objections(theory: Theory) -> Iterator[str]:
    if theory.corridor is None:
        yield _no_corridor(theory)
        return
    low, high = theory.corridor
    # Even with low = 1, a single token must be viable, or only regeneration would keep it alive.
    below = [
        first_failure(one.viability, theory.switch, 1, max(1, low - 1))
        for one in theory.all_margins
    ]
    above = [
        first_failure(one.safety, theory.switch, high + 1, FOREVER) for one in theory.all_margins
    ]
    if z := min(filter(None, below), default=None):
        yield (
            f"not viable at {_shortfall(theory, theory.margins.viability, z)}. "
            f"{_mend_viability(theory, z, low)}"
        )
    if z := min(filter(None, above), default=None):
        yield (
            f"not safe at {_shortfall(theory, theory.margins.safety, z)}. {_mend_safety(theory, z)}"
        )


def _no_corridor(theory: Theory) -> str:
    if theory.model.scenario.corridor.safety_margin:
        return (
            "the wanted margins are never reached. The safety margin cannot exceed the rate at "
            f"which tokens end, and {theory.walk.killers} end "
            f"{theory.margins.death_rate:.3g} a visit. Ask for smaller margins"
        )
    if theory.chain.last_rise() < FOREVER:
        return (
            f"the population would settle only above the limit of {MAX_POPULATION:,} tokens. "
            "Raise policy.fork_age"
        )
    return (
        "there is no corridor: traps and terminations end too few tokens for the population to "
        "settle. Add a trap, or a policy.terminate_probability"
    )


def _shortfall(theory: Theory, margin: ByRegime, population: int) -> str:
    value = in_force(margin, theory.switch, population)
    size = "is within the sampling error" if value > 0 else "falls short"
    return (
        f"{population} token{'s' * (population != 1)}, "
        f"where the margin of {value:.3g} a visit {size}"
    )


def _mend_viability(theory: Theory, population: int, low: int) -> str:
    if not theory.walk.honest.size:
        return "Every node is a trap, so none can fork"
    if theory.switch and population >= theory.switch[0]:
        return (
            f"The policy stops its low rule at {theory.switch[0]}: "
            f"raise policy.switch_low to {max(2, low)}"
        )
    mends = [f"lower corridor.low to {population}"] if population > 1 else []
    hardest, cap = max(1, low - 1), theory.ages.span("fork").cap
    margin = in_force(theory.margins.viability, theory.switch, hardest)
    forks = margin + theory.margins.death_rate
    has_terminations = theory.ages.span("terminate", Regime.LOW).cap > 0
    if not cap:
        mends.append("raise policy.fork_probability above 0")
    elif (
        not has_terminations
        and margin <= 0 < forks
        and (factor := 1.01 * (1 - margin / forks)) * cap <= 1
    ):
        mends.append(f"multiply the fork probability by {factor:.3g}")
    elif theory.ages.span("fork").last_age > 1:
        mends.append("lower policy.fork_age" + " or terminate less" * has_terminations)
    elif has_terminations:
        mends.append("terminate less")
    causes = "fewer or weaker traps" + ", or better links," * theory.model.graph.loses_tokens
    return f"To mend it, {' or '.join(mends)}" if mends else f"Only {causes} would mend it"


def _mend_safety(theory: Theory, population: int) -> str:
    last = max(
        last_failure(one.safety, theory.switch, population) or 0 for one in theory.all_margins
    )
    if last > MAX_POPULATION:
        return "No higher corridor would mend it: fork less, or let nodes of every age terminate"
    if theory.switch and population <= theory.switch[1]:
        return f"To mend it, raise corridor.high to {last}, or lower the switching levels"
    return f"To mend it, raise corridor.high to {last}, or fork less"
