"""Paying tokens a wage that adds up to the same in every step, however many they are.

A node's ages add up to the time that has passed, and the nodes' shares add up to 1. So if each node
pays its visitors in proportion to its share and its age, the total pay of a step is the same on any
graph, wherever the tokens are. Each visit also costs a token the part `gain` of its credit, so all
credit together relaxes to `target`. A token with much credit forks and one with little may end,
which keeps about one token for each unit.

Tokens that die take their credit with them. A bonus makes up for that by integral control: it grows
while the mean wage is above `gain`, which means that tokens are too few. Tokens spread it from node
to node. It stays below the cost of a visit, so no history and no note can make the population grow
without end.
"""

import struct
from typing import Annotated, ClassVar

from msgspec import UNSET, Meta, UnsetType

from controller_policies.controller import Arrival, Controller, Lookback, Place, Settings
from controller_policies.translation.marking import compiled, controller_of

FORK_ABOVE, GAMBLE_BELOW = 1.6, 0.4

MAX_GAIN = 0.15
"""With more, the best pay could leave both halves of a fork above `FORK_ABOVE`."""

# These count in units of `gain`, the mean pay of a visit.
MAX_PAY, SPARE_PURSE, MAX_SPILL = 10, 20, 200
MIN_BONUS, MAX_BONUS = -0.5, 0.8

BONUS_WITHOUT_DEATHS = -0.25
"""Tokens then hold less than a unit each, and growing from one token adds to the bonus."""

GUARDED_BONUS_GAP = 0.06
"""With more, a trickle of forged notes raises every bonus. With less, it spreads too slowly."""

PURSE_SHARE = 0.5
"""All purses together hold about this part of `target`, so a region that was empty for long has no
fortune to pay out. What spills over raises the bonus instead, which pays it slowly."""

Target = Annotated[float, Meta(gt=0, le=1e9)]
Gain = Annotated[float, Meta(gt=0, le=MAX_GAIN)]
LearningRate = Annotated[float, Meta(ge=0, le=0.1)]
ShareExponent = Annotated[float, Meta(ge=0, le=4)]


class Credit(Settings, frozen=True, tag="credit"):
    target: Target
    gain: Gain
    learning_rate: LearningRate = 0.0
    share_exponent: ShareExponent = 1.0
    share_total: Annotated[float, Meta(gt=0)] = 1.0
    """A node's share is π(u) to the `share_exponent`, over this."""
    first_bonus: Annotated[float, Meta(ge=MIN_BONUS, le=MAX_BONUS)] | UnsetType = UNSET
    max_bonus_gap: Annotated[float, Meta(ge=0)] | UnsetType = UNSET
    """A visitor's bonus counts as no further than this from the node's own."""

    is_translated: ClassVar = True

    @property
    def lookback(self) -> Lookback:
        return Lookback(rates=(self.gain, self.learning_rate))

    @property
    def worst_note(self) -> bytes:
        return struct.pack("<dd", FORK_ABOVE, MAX_BONUS)

    def start(self, place: Place) -> Controller:
        return controller_of(_Paying(self, place))


@compiled
class _Paying:
    class Token:
        credit = 1.0
        bonus = 0.0

    def __init__(self, policy: Credit, place: Place) -> None:
        self.gain, self.learning_rate = policy.gain, policy.learning_rate
        self.income = policy.target * place.stationary**policy.share_exponent / policy.share_total
        self.max_purse = self.income * PURSE_SHARE / policy.gain + SPARE_PURSE
        self.purse, self.last_paid = 1.0, -1.0
        # The lower the gain, the more of the wage deaths take, and the longer the bonus learns.
        first = MAX_GAIN - policy.gain if policy.first_bonus is UNSET else policy.first_bonus
        self.bonus = first if policy.learning_rate else 0.0
        self.max_gap = 2.0 if policy.max_bonus_gap is UNSET else policy.max_bonus_gap

    def decide(self, arrival: Arrival, token: Token) -> tuple[float, float]:
        is_credit_valid = GAMBLE_BELOW <= token.credit <= FORK_ABOVE
        if not (is_credit_valid and MIN_BONUS <= token.bonus <= MAX_BONUS):
            token.credit, token.bonus = 1.0, 0.0
        # Visits under another policy earn nothing, so the time counts from the last of any visit.
        earned = self.purse + self.income * min(arrival.time - self.last_paid, arrival.age + 0.5)
        purse = min(earned, self.max_purse)
        pay = min(purse, MAX_PAY)
        self.purse, self.last_paid = purse - pay, arrival.time
        brought = min(max(token.bonus, self.bonus - self.max_gap), self.bonus + self.max_gap)
        token.bonus = (brought + self.bonus) / 2 if self.learning_rate else 0.0
        shortage = pay + min(earned - purse, MAX_SPILL) - 1
        self.bonus = min(max(token.bonus + self.learning_rate * shortage, MIN_BONUS), MAX_BONUS)

        credit = token.credit + self.gain * (pay + token.bonus - token.credit)
        if credit > FORK_ABOVE:
            token.credit = credit / 2
            return 1.0, 0.0
        if credit < GAMBLE_BELOW:
            token.credit = 1.0
            return 0.0, 1 - credit
        token.credit = credit
        return 0.0, 0.0
