"""The guarantee for a simulated network, from runs of free mode in virtual time.

Those are too slow for a whole pilot. So they take as many visits a token as the stepped pilot found
to be needed, which on a slow network is more slots.
"""

from itertools import islice

import numpy as np

from srrw.engines.simulator.sampler import Budget, BudgetSpentError, Sample
from srrw.engines.virtual.engine import true_steps
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.pilot import Pilot
from srrw.studies.certification.runs import PILOT_RUNS


class VirtualSampler:
    def __init__(self, certified: CertifiedScenario, budget: Budget) -> None:
        self.budget = budget
        model = certified.model.changed(faults=(), payload=None)
        self._certified = CertifiedScenario(
            model, certified.walk, certified.theory, certified.certificate
        )
        self._max_population = certified.spec.max_population

    def pilot(self, stepped: Pilot) -> Pilot | None:
        """Redo the stepped pilot in virtual time, or return None if the budget is too small."""
        try:
            slots = self._slots_for(stepped.steps)
            evidence, left = Evidence(slots // 2), self.budget.left
            evidence.add(self.sample(0, PILOT_RUNS[1:3], slots))
        except BudgetSpentError:
            return None
        cost = (left - self.budget.left) / evidence.runs
        return Pilot(not evidence.exploded, slots, evidence, stepped.drift, cost)

    def sample(self, seed: int, runs: range, steps: int) -> Sample:
        paths = np.full((len(runs), steps + 1), self._max_population + 1, np.int32)
        forks = regenerations = 0
        for path, run in zip(paths, runs, strict=True):
            slots = islice(true_steps(self._certified.with_seed(seed), run), steps + 1)
            for slot, (population, events, visits) in enumerate(slots):
                if population > self._max_population:
                    break
                path[slot] = population
                if slot >= steps // 2:
                    forks += events.forks
                    regenerations += events.regenerations
                self._spend(visits)
        return Sample(paths, forks, regenerations, int((paths[:, -1] > self._max_population).sum()))

    def _slots_for(self, steps: int) -> int:
        made, slots = 0.0, 0
        for population, _, visits in true_steps(self._certified.with_seed(0), PILOT_RUNS[0]):
            made, slots = made + (visits / population if population else 1), slots + 1
            self._spend(visits)
            if made >= steps or population > self._max_population:
                break
        return max(slots, 2)

    def _spend(self, visits: int) -> None:
        self.budget.spend(max(1, visits))
        if self.budget.left < 0:
            raise BudgetSpentError
