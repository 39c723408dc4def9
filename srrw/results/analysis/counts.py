"""The sums that are kept over steps and over runs."""

from msgspec import Struct

from srrw.results.ledger.counters import ENDINGS, GAINS


class Counts(Struct, omit_defaults=True):
    """The counts that are summed over steps, and then over runs."""

    steps: int = 0
    token_steps: int = 0
    initial: int = 0
    forks: int = 0
    creations: int = 0
    regenerations: int = 0
    inserted: int = 0
    invented: int = 0
    copies: int = 0
    deaths: int = 0
    terminations: int = 0
    removed: int = 0
    refused: int = 0
    lost: int = 0
    lost_on_links: int = 0
    lost_in_gaps: int = 0
    final_population: int = 0
    bytes_moved: int = 0
    counted: int = 0
    """Known steps after the warm-up, less those of recoveries if recovery has a time limit."""
    inside: int = 0
    warm_token_steps: int = 0
    """The sum of the population over the known steps after the warm-up."""
    unknown: int = 0
    """Steps after the warm-up whose population is not known."""
    hops: int = 0
    hop_slots: float = 0.0
    calm_hops: int = 0
    calm_hop_slots: float = 0.0
    """`hops` and `hop_slots` again, without what faults added to them."""
    paced: int = 0
    pace_slots: float = 0.0
    latency_slots: float = 0.0

    @property
    def pace(self) -> float:
        """Return the mean length of a step, in slots, as the nodes measured it."""
        return self.pace_slots / self.paced if self.paced else 1.0

    @property
    def imbalance(self) -> int:
        gained, ended = (sum(getattr(self, name) for name in names) for names in (GAINS, ENDINGS))
        return int(gained - ended - self.final_population)


class Moments(Struct, array_like=True):
    count: int = 0
    total: int = 0
    squares: int = 0
