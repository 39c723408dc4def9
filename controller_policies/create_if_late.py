"""CREATE-IF-LATE (arXiv 2601.07674): a node that has waited long for a visit makes a new token."""

from typing import Annotated, ClassVar

from msgspec import Meta

from controller_policies.controller import Arrival, Controller, Idle, Lookback, Place, Settings
from controller_policies.odds import Probability
from controller_policies.translation.marking import compiled, controller_of

CreateAge = Annotated[int, Meta(ge=1, le=1_000_000)]


class CreateIfLate(Settings, frozen=True, tag="create_if_late"):
    create_age: CreateAge
    create_probability: Probability

    is_translated: ClassVar = True
    idles: ClassVar = True

    @property
    def creates(self) -> bool:
        return self.create_probability > 0

    @property
    def first_idle_age(self) -> int:
        return self.create_age

    @property
    def lookback(self) -> Lookback:
        return Lookback(delay=self.create_age, rates=(self.create_probability,))

    def start(self, place: Place) -> Controller:
        return controller_of(_Creating(self.create_probability))


@compiled
class _Creating:
    def __init__(self, probability: float) -> None:
        self.probability = probability

    def decide(self, arrival: Arrival) -> tuple[float, float]:
        return 0.0, 0.0

    def on_idle(self, idle: Idle) -> float:
        return self.probability
