"""The `[policy]` table, and the policy that it gives each node."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from controller_policies import Hysteresis, Wac
from controller_policies.odds import Age, ByAge, Probability, at_age
from srrw.scenario.fields import Level, Table

DEFAULT_FORK_AGE = 12
MAX_PAIRS = 1000

Pairs = Annotated[tuple[tuple[Age, Probability], ...], Meta(min_length=1, max_length=MAX_PAIRS)]


class _PolicyTable(Table, frozen=True, kw_only=True, tag_field="name"):
    nodes: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    """Any of the policy's keys again, for single nodes."""


class WacTable(_PolicyTable, frozen=True, kw_only=True, tag="wac"):
    """Fork a token that finds the node old."""

    fork_age: Age | None = None
    fork_probability: Probability | Pairs = 0.25
    terminate_age: Age | None = None
    terminate_probability: Probability | Pairs | None = None

    def __post_init__(self) -> None:
        if self.terminate_age is not None and self.terminate_probability is None:
            raise ValueError("terminate_age needs a terminate_probability")
        self.policy()

    def policy(self) -> Wac:
        return Wac(
            _by_age(self.fork_probability, self.fork_age, DEFAULT_FORK_AGE),
            _by_age(self.terminate_probability, self.terminate_age, 1),
        )


class HysteresisTable(_PolicyTable, frozen=True, kw_only=True, tag="hysteresis"):
    """Fork below one level of the population, and terminate above another."""

    fork_age: Age = DEFAULT_FORK_AGE
    fork_probability: Probability = 0.25
    terminate_age: Age
    terminate_probability: Probability
    switch_low: Level | None = None
    switch_high: Level | None = None
    regime: Literal["monitor"] = "monitor"

    def policy(self) -> Hysteresis:
        return Hysteresis(
            self.fork_age, self.fork_probability, self.terminate_age, self.terminate_probability
        )


PolicyTable = WacTable | HysteresisTable

NETWORK_WIDE_KEYS = ("name", "nodes", "regime", "switch_low", "switch_high")


def _by_age(probability: float | ByAge | None, threshold: int | None, default: int) -> ByAge:
    if probability is None:
        return ()
    if not isinstance(probability, tuple):
        return ((default if threshold is None else threshold, probability),)
    Wac(probability)  # Checks the order of the ages before a threshold can hide it.
    if threshold is None or threshold <= probability[0][0]:
        return probability
    later = (pair for pair in probability if pair[0] > threshold)
    return ((threshold, at_age(probability, threshold)), *later)
