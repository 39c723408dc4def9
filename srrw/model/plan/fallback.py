"""The local policy of a free-running node that has lost the monitor's regime."""

from controller_policies import Credit
from srrw.model.scenario.policies import Levels

MIN_GAIN, MAX_GAIN, GAIN_OVER_DEATH_RATE = 0.005, 0.1, 5


def fallback_policy(corridor: Levels, death_rate: float) -> Credit:
    """Return a credit policy that aims at the corridor's middle.

    Tokens that die take their credit with them, so the wage is higher by that much, and quick
    enough that an error in the death rate matters little.
    """
    gain = min(max(GAIN_OVER_DEATH_RATE * death_rate, MIN_GAIN), MAX_GAIN)
    return Credit(target=sum(corridor) / 2 * (1 + death_rate / gain), gain=gain)
