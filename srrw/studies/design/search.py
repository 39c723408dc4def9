"""`srrw design`: a policy for a wanted corridor.

Each family of policies is tuned in turn. Longer simulations on other seeds then decide whether its
best keeps the corridor, and last the very scenario that would be written is run. Where that has
faults, a cap or free mode, those last runs decide too.
"""

import math
from typing import NamedTuple

from msgspec.structs import replace

from srrw.engines.monitor.progress import OnPart, no_progress
from srrw.errors import InputError
from srrw.model.faults.adversary import traps_text
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels
from srrw.model.scenario.schema import Timing
from srrw.model.theory.traps import WalkWithTraps
from srrw.model.theory.weakness import Weakness
from srrw.studies.certification.adversary import worst_placements
from srrw.studies.certification.placements import PlacementSearch
from srrw.studies.design.acceptance import Check, DesignGoal, Trial
from srrw.studies.design.answer import Design, check_text, listed, promise_text, quicker_text
from srrw.studies.design.checks import affordable_steps, check, conditions_of
from srrw.studies.design.families import Families, sturdy_policy
from srrw.studies.design.trials import Length, TrialRunner
from srrw.studies.design.tuning import Tuned, best_of, cheaper, with_recovery

MAX_CORRIDOR = 50_000


def design(model: Model, goal: DesignGoal, on_runs: OnPart = no_progress) -> Design:
    scenario, corridor = model.scenario, model.scenario.corridor.levels
    if corridor is None or corridor[1] > MAX_CORRIDOR:
        raise InputError(
            f"a design needs a corridor of at most {MAX_CORRIDOR:,} tokens. "
            "Give --corridor LOW HIGH."
        )
    if not 0 < goal.share < 1:
        raise InputError(f"--share is a share of the steps, above 0 and below 1, not {goal.share}.")
    if scenario.adversary and scenario.adversary.is_rogue:
        raise InputError(
            "a design meets only an adversary's traps. Put the rogue in [[faults]], at the node "
            "that `srrw certify` finds worst."
        )
    conditions = conditions_of(scenario)
    result = Design(
        found=False, corridor=corridor, share=goal.share, reasons=[], notes=[*model.graph.notes]
    )
    if goal.ignores_faults:
        tokens = replace(scenario.tokens, max_population=None)
        calm = model.changed(faults=(), timing=Timing(), tokens=tokens, warmup=None)
        result = _Search(calm, goal, result, on_runs).run()
        caveat = f"that leaves out {listed(conditions)}, and promises nothing for this scenario"
        reasons = result.reasons + [caveat] * bool(conditions and result.found)
        return replace(result, reasons=reasons, left_out=conditions, warmup=scenario.warmup)
    if scenario.faults and (most := affordable_steps(model)) < scenario.steps:
        why = (
            f"it cannot allow for the faults of a run of {scenario.steps:,} steps, and promises "
            f"nothing. Lower the steps to {most:,}, or search with --ignore-faults"
        )
        return replace(result, reasons=[why], left_out=conditions)
    goal = goal._replace(keeps_steps=goal.keeps_steps or bool(scenario.faults))
    return _Search(model, goal, result, on_runs).run()


class _Tried(NamedTuple):
    trial: Trial
    problems: list[str]
    """Why it will not do. It is chosen if there are none."""
    placements: str
    """How the adversary's worst placement was found."""
    length: Length | None = None
    check: Check | None = None


class _Search:
    def __init__(self, model: Model, goal: DesignGoal, blank: Design, on_runs: OnPart) -> None:
        self._model, self._goal, self._blank, self._on_runs = model, goal, blank, on_runs
        self._conditions = conditions_of(model.scenario)
        self._runner = TrialRunner(model, blank.corridor, goal.share, on_runs)
        self._walk = WalkWithTraps(model)
        self._adversary: PlacementSearch | None = None
        if model.scenario.adversary:
            self._adversary = PlacementSearch(model, Weakness(model.graph, self._walk))
            self._runner.placements.append(self._adversary.busiest)
            self._walk = WalkWithTraps(model.with_traps_at(self._adversary.busiest))

    def run(self) -> Design:
        runner, goal, corridor = self._runner, self._goal, self._blank.corridor
        if why := self._obstruction():
            return replace(self._blank, reasons=[f"{why}, so no policy keeps any corridor"])
        loss_rate = runner.loss_rate(sturdy_policy(corridor))
        families = Families(self._walk, corridor, goal.recover_within_steps, loss_rate)
        remaining = (
            families.for_unknown_traps() if self._adversary else families.in_order_of_preference()
        )
        tried: list[_Tried] = []
        for family in remaining:
            best = best_of(runner, family)
            if best is None or (goal.local_only and not best.trial.is_local):
                continue
            tried.append(self._try(best))
            if tried[-1].problems:
                continue
            result = self._found(tried)
            # Trials are of the stepped model, so in free mode they would offer what may not hold.
            if not goal.compares or self._model.scenario.slot_ms:
                return result
            shown = (one for one in remaining if one.is_always_shown)
            others = filter(None, (best_of(runner, one) for one in shown))
            more = [*(with_recovery(runner, one) for one in others), *cheaper(runner, best)]
            hints = quicker_text(tried[-1].trial, more, goal)
            return replace(result, trials=result.trials + more, reasons=[*result.reasons, *hints])
        return self._refusal(tried)

    def _obstruction(self) -> str | None:
        walk = self._walk
        most = float(walk.stationary[walk.honest].sum())
        if most > walk.death_rate or (most and self._model.graph.trace):
            return None
        traps = f"with {traps_text(self._adversary.busiest.nodes)}, " if self._adversary else ""
        return (
            f"{traps}{walk.killers} end {walk.death_rate:.3g} tokens a visit, "
            f"and forking at every other node makes only {most:.3g}"
        )

    def _try(self, best: Tuned) -> _Tried:
        goal, (trial, placements) = self._goal, self._confirm(best)
        if problems := [*goal.shortcomings(trial)]:
            return _Tried(trial, problems, placements)
        if goal.ignores_faults:
            length = self._runner.length_for(trial.policy, 0, keeps_steps=False)
            return _Tried(trial, [], placements, length)
        length, checked = self._check_file(trial)
        if self._conditions:
            is_free = bool(self._model.scenario.slot_ms)
            trial = checked.correcting(trial, always=is_free)
            problems = [*checked.problems, *goal.shortcomings(trial)]
        return _Tried(trial, problems, placements, length, checked)

    def _confirm(self, best: Tuned) -> tuple[Trial, str]:
        """Measure a tuned policy again, in longer runs on other seeds.

        An adversary answers a policy that passes with the placements that are worst for it, which
        all later trials meet too. The returned text says how those were found.
        """
        runner, policy, settle_steps = self._runner, best.trial.policy, best.candidate.settle_steps
        if self._adversary and best.trial.in_corridor < self._goal.share / 2:
            return best.trial, ""  # Without traps it may have ten times the tokens, and be as slow.
        trial = runner.measure(policy, settle_steps, confirm=True)
        if self._adversary is None or any(self._goal.shortcomings(trial)):
            return trial, ""
        model = runner.with_policy(policy)
        worst = worst_placements(model, self._adversary, runner.corridor, settle_steps // 2)
        if new := [one for one in dict.fromkeys(worst[:2]) if one not in runner.placements]:
            runner.placements += new
            trial = runner.measure(policy, settle_steps, confirm=True)
        if worst.is_exhaustive:
            return trial, f", the worst of all {worst.tried:,} placements in simulation"
        return trial, f", the worst of {worst.tried:,} placements that a search tried"

    def _check_file(self, trial: Trial) -> tuple[Length, Check]:
        """Choose the length of the written run, and make such runs."""
        scenario, goal = self._model.scenario, self._goal
        # The start of a run may cost half of what the policy has to spare.
        share = (goal.share + trial.in_corridor) / 2
        steps, warmup = self._runner.length_for(trial.policy, share, keeps_steps=goal.keeps_steps)
        if not goal.keeps_steps:
            pace = math.ceil(self._model.latency_pace)
            steps, warmup = steps * pace, scenario.warmup or (warmup and warmup * pace)
        may_be_cut = goal.keeps_steps and not scenario.faults
        needed = min(steps, 2 * (warmup or 500)) if may_be_cut else steps
        written = self._runner.with_policy(
            trial.policy, steps=max(steps, scenario.steps), warmup=warmup
        )
        return Length(steps, warmup), check(written, goal.share, needed, self._on_runs)

    def _found(self, tried: list[_Tried]) -> Design:
        trial, _, placements, length, checked = tried[-1]
        assert length is not None
        promise = promise_text(trial, self._blank.corridor, self._conditions) + placements
        return replace(
            self._with_trials(tried),
            found=True,
            reasons=[promise, *check_text(checked, length.warmup)],
            chosen=trial,
            steps=length.steps,
            warmup=length.warmup,
            check=checked,
            nearest_corridor=None if trial.is_local else self._nearest(tried, any_kind=False),
        )

    def _refusal(self, tried: list[_Tried]) -> Design:
        reasons = ["at this population, tokens end faster than forking by age replaces them"]
        if tried:
            best = max(tried, key=lambda one: one.trial.in_corridor)
            reasons = [f"the best policy found {problem}" for problem in best.problems]
        if self._conditions:
            reasons.append(
                f"that is with {listed(self._conditions)}. Lower --share, or search with "
                "--ignore-faults"
            )
        nearest = self._nearest(tried, any_kind=True)
        return replace(self._with_trials(tried), reasons=reasons, nearest_corridor=nearest)

    def _with_trials(self, tried: list[_Tried]) -> Design:
        """Return the blank design with the trials to show.

        In free mode, those that the stepped model ruled out are left out, unless all were.
        """
        checked = [one for one in tried if one.check and self._model.scenario.slot_ms]
        return replace(self._blank, trials=[one.trial for one in checked or tried])

    def _nearest(self, tried: list[_Tried], *, any_kind: bool) -> Levels | None:
        """Return the nearest wider corridor that a tried policy keeps, if there is one.

        With faults, a cap or free mode it names none, since only a check could vouch for it.
        """
        low, high = self._blank.corridor
        trials = (one.trial for one in tried if any_kind or one.trial.is_local)
        kept = [trial.central for trial in trials if trial.in_corridor > 0]
        if self._conditions or not kept:
            return None
        nearest = min(kept, key=lambda one: max(0, low - one[0]) + max(0, one[1] - high))
        return min(nearest[0], low), max(nearest[1], high)
