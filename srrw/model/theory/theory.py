"""All that theory says about one scenario, each part worked out when it is first needed."""

import copy
from functools import cached_property
from typing import NoReturn

import numpy as np

from controller_policies import Hysteresis, Regime, TablePolicy
from srrw.errors import InputError
from srrw.model.fields import MAX_POPULATION
from srrw.model.scenario.convert import at_key
from srrw.model.scenario.model import Model
from srrw.model.scenario.policies import Levels, SwitchingPolicyKeys
from srrw.model.scenario.schema import DEFAULT_COVERAGE
from srrw.model.theory.ages import AgeLaw
from srrw.model.theory.forecast import Chain, Law
from srrw.model.theory.margins import Margins, first_failure, margins_by
from srrw.model.theory.traps import WalkWithTraps


class Theory:
    """The margins, the forecast and the corridor of a model whose policy is a table."""

    def __init__(self, model: Model, walk: WalkWithTraps | None = None) -> None:
        self.model = model
        self.method = model.scenario.corridor.method
        self._check_request()
        self.walk = walk or WalkWithTraps(model)
        policies = {}
        for node in self.walk.honest.tolist():
            if isinstance(policy := model.policy_of(model.graph.names[node]), TablePolicy):
                policies[node] = policy
        numbers: dict[TablePolicy, int] = {}
        kinds = np.array(
            [numbers.setdefault(one, len(numbers)) for one in policies.values()], np.intp
        )
        with at_key(model.name):
            self.ages = AgeLaw.of(self.walk, self.walk.sample(kinds), policies)

    @cached_property
    def all_margins(self) -> list[Margins]:
        """Return the margins from all sampled nodes, followed by those from each replicate."""
        rates = self.walk.death_rate, self.walk.pressure
        return [margins_by(self.method, law, *rates) for law in (self.ages, *self.ages.replicates)]

    @property
    def margins(self) -> Margins:
        return self.all_margins[0]

    @cached_property
    def exact(self) -> Margins:
        return margins_by("exact", self.ages, self.walk.death_rate, self.walk.pressure)

    @cached_property
    def switch(self) -> Levels | None:
        """Return the levels at which the monitor changes the regime, if the policy uses one."""
        table = self.model.scenario.policy
        if not isinstance(table, SwitchingPolicyKeys) or not self.model.needs_regime:
            return None
        try:
            levels = table.levels(None) or table.levels(self.corridor)
        except ValueError as error:
            self._refuse(f"policy: {error}.")
        return levels or self._refuse(
            "corridor: no population has these margins, so the policy has no levels to switch at. "
            "Ask for smaller margins, or give low and high."
        )

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.ages, self.walk.death_rate, self.switch)

    @cached_property
    def all_laws(self) -> list[Law] | None:
        """Return the forecast and then each replicate's, or None if there is no long-run law."""
        others = (Chain.of(law, self.walk.death_rate, self.switch) for law in self.ages.replicates)
        laws = [
            chain.stationary(self.model.scenario.tokens.initial) for chain in (self.chain, *others)
        ]
        return [law for law in laws if law] if all(laws) else None

    @property
    def law(self) -> Law | None:
        return self.all_laws[0] if self.all_laws else None

    @cached_property
    def corridor(self) -> Levels | None:
        """Return the corridor that the scenario asks for, or None if there is no such corridor.

        With a sample, it spans the corridors of all replicates.
        """
        asked = self.model.scenario.corridor
        if asked.levels:
            return asked.levels
        if asked.viability_margin and asked.safety_margin:
            found = [
                _by_margins(one, asked.viability_margin, asked.safety_margin)
                for one in self.all_margins
            ]
        else:
            found = [law.central(asked.coverage or DEFAULT_COVERAGE) for law in self.all_laws or ()]
        if not found or max(high for _, high in found) > MAX_POPULATION:
            return None
        return min(low for low, _ in found), max(high for _, high in found)

    @property
    def is_viable_alone(self) -> bool:
        """Whether a single token makes more copies than it loses."""
        return not first_failure(self.exact.viability, self.switch, 1, 1)

    def with_corridor(self, corridor: Levels) -> "Theory":
        """Return a copy with a measured corridor.

        A corridor by coverage needs explicit switching levels, so those stay as they are.
        """
        changed = copy.copy(self)
        changed.corridor = corridor
        return changed

    def _check_request(self) -> None:
        asked, table = self.model.scenario.corridor, self.model.scenario.policy
        if (
            not isinstance(table, SwitchingPolicyKeys)
            or not self.model.needs_regime
            or asked.levels
        ):
            return
        name = self.model.common_policy.title
        if (
            asked.safety_margin
            and self.method != "paper"
            and isinstance(self.model.common_policy, Hysteresis)
        ):
            self._refuse(
                "corridor: for hysteresis, wanted margins need --method paper, because its exact "
                "safety margin falls as the population grows. Or give low and high."
            )
        if not asked.safety_margin and not table.levels(None):
            self._refuse(
                f"corridor: for {name}, coverage needs explicit switching levels. Set "
                "policy.switch_low and policy.switch_high, or corridor.low and high."
            )

    def _refuse(self, why: str) -> NoReturn:
        raise InputError(f"{self.model.name}: {why}")


def _by_margins(margins: Margins, viability: float, safety: float) -> Levels:
    short = -margins.viability[Regime.LOW] + viability
    unsafe = margins.safety[Regime.HIGH] - safety
    low, high = (1 + (curve.last_not_positive() or 0) for curve in (short, unsafe))
    return low, max(low, high)
