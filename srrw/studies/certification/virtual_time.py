"""The guarantee for a simulated network, from runs of free mode in virtual time.

Those are too slow for a whole pilot. So they take as many visits a token as the stepped pilot found
to be needed, which on a slow network is more slots.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from srrw.engines.simulator.sampler import Budget, BudgetSpentError, Sample
from srrw.engines.virtual.engine import true_steps
from srrw.engines.virtual.spreading import processes_for, spread
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.studies.certification.evidence import Evidence
from srrw.studies.certification.pilot import Pilot
from srrw.studies.certification.runs import PILOT_RUNS


class _Path(NamedTuple):
    populations: NDArray[np.int32]
    forks: int
    regenerations: int
    """These two are over the second half of the run."""
    visits: int
    """A slot counts as at least one."""


def _path(
    certified: CertifiedScenario, run: int, steps: int, cap: int, most_visits: float
) -> _Path:
    populations, forks, regenerations, spent = np.full(steps + 1, cap + 1, np.int32), 0, 0, 0
    slots = islice(true_steps(certified, run), steps + 1)
    for slot, (population, events, visits) in enumerate(slots):
        if population > cap or spent > most_visits:
            break
        populations[slot], spent = population, spent + max(1, visits)
        if slot >= steps // 2:
            forks, regenerations = forks + events.forks, regenerations + events.regenerations
    return _Path(populations, forks, regenerations, spent)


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
            evidence.add(*self.samples(0, [PILOT_RUNS[1:3]], slots))
        except BudgetSpentError:
            return None
        cost = (left - self.budget.left) / evidence.runs
        return Pilot(not evidence.exploded, slots, evidence, stepped.drift, cost)

    def samples(self, seed: int, batches: Sequence[range], steps: int) -> Iterator[Sample]:
        """Yield a sample for each batch of runs. One batch goes on where the last has ended."""
        certified, runs = self._certified.with_seed(seed), range(batches[0][0], batches[-1].stop)
        work = partial(_path, steps=steps, cap=self._max_population, most_visits=self.budget.left)
        with closing(
            spread(work, certified, runs, processes_for(certified, len(runs), steps))
        ) as made:
            for batch in batches:
                paths, forks, regenerations = [], 0, 0
                for one in islice(made, len(batch)):
                    self._spend(one.visits)
                    paths.append(one.populations)
                    forks, regenerations = forks + one.forks, regenerations + one.regenerations
                exploded = sum(int(path[-1] > self._max_population) for path in paths)
                yield Sample(np.array(paths), forks, regenerations, exploded)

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
