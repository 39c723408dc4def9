"""All that theory says about one scenario, each part worked out when it is first needed."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from controller_policies import Hysteresis, Regime, TablePolicy
from srrw.errors import InputError
from srrw.fields import MAX_POPULATION
from srrw.graphs.graph import Indices
from srrw.scenario.convert import at_key
from srrw.scenario.model import Model
from srrw.scenario.policies import Levels, Switching
from srrw.scenario.schema import DEFAULT_COVERAGE
from srrw.theory import sampling
from srrw.theory.ages import AgeLaw
from srrw.theory.forecast import Chain, Law
from srrw.theory.margins import Margins, margins_by
from srrw.theory.walk import Walk


class Terrain:
    """The part that does not depend on the policy."""

    def __init__(self, model: Model) -> None:
        self.model = model
        names, traps = model.graph.names, model.scenario.traps
        self.walk = Walk(model.graph, model.scenario.graph.laziness)
        self.deadliness = np.array([traps.get(name, 0.0) for name in names])
        self.honest: Indices = np.flatnonzero([name not in traps for name in names])
        """The nodes that are no traps."""
        self.pressure = self.walk.absorption_pressure(self.deadliness)

    @cached_property
    def death_rate(self) -> float:
        return self.walk.death_rate(self.deadliness)

    def sample(self, kinds: Indices | None = None) -> sampling.Sample:
        wish = self.model.scenario.corridor.tails
        if wish == "exact" or (wish is None and self.walk.size <= sampling.SAMPLE_ABOVE_NODES):
            return sampling.every_node(self.walk, self.honest)
        return sampling.stratified(
            self.walk, self.honest, np.zeros_like(self.honest) if kinds is None else kinds
        )


class Theory:
    """For a model whose policy is a table."""

    def __init__(self, model: Model, terrain: Terrain | None = None) -> None:
        self.model = model
        self.method = model.scenario.corridor.method
        self._check_request()
        self.terrain = terrain or Terrain(model)
        policies = {}
        for node in self.terrain.honest.tolist():
            if isinstance(policy := model.policy_of(model.graph.names[node]), TablePolicy):
                policies[node] = policy
        numbers: dict[TablePolicy, int] = {}
        kinds = np.array(
            [numbers.setdefault(one, len(numbers)) for one in policies.values()], np.intp
        )
        with at_key(model.name):
            self.ages = AgeLaw.of(self.terrain.walk, self.terrain.sample(kinds), policies)

    @cached_property
    def all_margins(self) -> list[Margins]:
        """The best estimate, and then each replicate of a sample."""
        rates = self.terrain.death_rate, self.terrain.pressure
        return [margins_by(self.method, law, *rates) for law in (self.ages, *self.ages.replicates)]

    @property
    def margins(self) -> Margins:
        return self.all_margins[0]

    @cached_property
    def exact(self) -> Margins:
        return margins_by("exact", self.ages, self.terrain.death_rate, self.terrain.pressure)

    @cached_property
    def switch(self) -> Levels | None:
        """Where the monitor changes the regime, if the policy listens to one."""
        table = self.model.scenario.policy
        if not isinstance(table, Switching) or not self.model.needs_regime:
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
        return Chain.of(self.ages, self.terrain.death_rate, self.switch)

    @cached_property
    def all_laws(self) -> list[Law] | None:
        """The forecast, and then each replicate's. None if the population has no long-run law."""
        others = (
            Chain.of(law, self.terrain.death_rate, self.switch) for law in self.ages.replicates
        )
        laws = [
            chain.stationary(self.model.scenario.tokens.initial) for chain in (self.chain, *others)
        ]
        return [law for law in laws if law] if all(laws) else None

    @property
    def law(self) -> Law | None:
        return self.all_laws[0] if self.all_laws else None

    @cached_property
    def corridor(self) -> Levels | None:
        """With a sample, it spans the corridors of all replicates."""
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

    def _check_request(self) -> None:
        asked, table = self.model.scenario.corridor, self.model.scenario.policy
        if not isinstance(table, Switching) or not self.model.needs_regime or asked.levels:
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
