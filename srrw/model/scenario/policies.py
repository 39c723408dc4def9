"""The `[policy]` table, and the policy that it gives each node."""

import math
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta

import controller_policies as policies
from controller_policies.create_if_late import CreateAge
from controller_policies.credit import (
    GUARDED_BONUS_GAP,
    MAX_GAIN,
    Gain,
    LearningRate,
    ShareExponent,
)
from controller_policies.local_regime import Horizon
from controller_policies.odds import Age, ByAge, Probability, at_age
from srrw.model.fields import MAX_POPULATION, Level, TomlTable
from srrw.model.graphs.graph import Graph

DEFAULT_FORK_AGE = 12
DEFAULT_HORIZON = 15.0
MAX_PAIRS = 1000
MAX_AGE = 1_000_000
LEAST_DEFAULT_GAIN, LEAST_DEFAULT_LEARNING_RATE = 0.016, 0.003

Pairs = Annotated[tuple[tuple[Age, Probability], ...], Meta(min_length=1, max_length=MAX_PAIRS)]
Estimate = Annotated[float, Meta(ge=0, le=MAX_POPULATION)]
Levels = tuple[int, int]


class _PolicyKeys(TomlTable, frozen=True, kw_only=True, tag_field="name"):
    nodes: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    """Overrides of the policy's keys, by node."""
    guard: bool | None = None


class SwitchingPolicyKeys(_PolicyKeys, frozen=True, kw_only=True):
    """The keys of a policy that can use a regime. The levels default to the corridor."""

    switch_low: Level | None = None
    switch_high: Level | None = None
    regime: Literal["monitor", "local"] = "monitor"
    horizon: Horizon | None = None

    def __post_init__(self) -> None:
        if self.horizon is not None and self.regime != "local":
            raise ValueError('horizon is for regime = "local"')
        if self.switch_low and self.switch_high and self.switch_low > self.switch_high:
            raise ValueError(f"switch_low ({self.switch_low}) is above switch_high; lower it")

    def levels(self, corridor: Levels | None) -> Levels | None:
        low, high = corridor or (None, None)
        low, high = self.switch_low or low, self.switch_high or high
        if low and high and low > high:
            raise ValueError(f"switch_low ({low}) is above switch_high ({high}); lower it")
        return (low, high) if low and high else None

    def _with_regime(
        self, table: policies.Hysteresis | policies.Table, corridor: Levels | None
    ) -> policies.Policy:
        levels = self.levels(corridor)
        if self.regime == "monitor":
            return table
        if levels is None:
            raise ValueError(
                "a local regime has no forecast, so give corridor.low and corridor.high"
            )
        return policies.LocalRegime(table, self.horizon or DEFAULT_HORIZON, *levels)


class WacPolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="wac"):
    """Fork a visiting token with a probability that depends on the node's age."""

    fork_age: Age | None = None
    fork_probability: Probability | Pairs = 0.25
    terminate_age: Age | None = None
    terminate_probability: Probability | Pairs | None = None
    scale_fork_age: bool | None = None

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        if self.terminate_age is not None and self.terminate_probability is None:
            raise ValueError("terminate_age needs a terminate_probability")
        return policies.Wac(
            _by_age(self.fork_probability, self.fork_age, DEFAULT_FORK_AGE),
            _by_age(self.terminate_probability, self.terminate_age, 1),
        )


class HysteresisPolicyKeys(SwitchingPolicyKeys, frozen=True, kw_only=True, tag="hysteresis"):
    """Fork below one level of the population, and terminate above another."""

    fork_age: Age = DEFAULT_FORK_AGE
    fork_probability: Probability = 0.25
    terminate_age: Age
    terminate_probability: Probability

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        table = policies.Hysteresis(
            self.fork_age, self.fork_probability, self.terminate_age, self.terminate_probability
        )
        return self._with_regime(table, corridor)


class Rule(TomlTable, frozen=True, kw_only=True):
    """Probabilities for all ages, or as [from age, probability] pairs."""

    fork_probability: Probability | Pairs | None = None
    terminate_probability: Probability | Pairs | None = None

    def rule(self) -> policies.Wac:
        return policies.Wac(
            _by_age(self.fork_probability, None, 1), _by_age(self.terminate_probability, None, 1)
        )


class TablePolicyKeys(SwitchingPolicyKeys, frozen=True, kw_only=True, tag="table"):
    """Any probabilities by age. `low` and `high` replace them in those regimes."""

    fork_probability: Probability | Pairs | None = None
    terminate_probability: Probability | Pairs | None = None
    low: Rule | None = None
    high: Rule | None = None

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        usual = Rule(
            fork_probability=self.fork_probability, terminate_probability=self.terminate_probability
        )
        low, high = (rule.rule() if rule else None for rule in (self.low, self.high))
        return self._with_regime(policies.Table(usual.rule(), low, high), corridor)


class CensusPolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="census"):
    """Fork when the population, estimated from the tokens that the node has seen, is too low."""

    fork_below: Estimate | None = None
    fork_probability: Probability = 0.07

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        below = 0.4 * sum(_needed(corridor)) / 2 if self.fork_below is None else self.fork_below
        return policies.Census(below, self.fork_probability)


class ConservePolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="conserve"):
    """Learn which neighbours are traps, and fork a replacement for each token sent to one."""

    target: Annotated[float, Meta(ge=1, le=MAX_POPULATION)] | None = None
    gain: Probability = 0.015
    horizon: Horizon = 150.0
    learn: bool = True

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        # Aim 5% low: forks come before the terminations that offset them, which adds a few tokens.
        target = self.target or 0.95 * sum(_needed(corridor)) / 2
        return policies.Conserve(target, self.gain, self.horizon, self.learn)


class CreditPolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="credit"):
    """Pay tokens a wage whose total is fixed. Rich tokens fork, and poor ones may end."""

    target: Annotated[float, Meta(ge=1, le=100 * MAX_POPULATION)] | None = None
    gain: Gain | None = None
    learning_rate: LearningRate | None = None
    share_exponent: ShareExponent = 1.0

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        target = self.target or sum(_needed(corridor)) / 2
        gain, exponent = self.gain or default_gain(target, graph), self.share_exponent
        total = 1.0 if exponent == 1 else _rounded(float((graph.stationary**exponent).sum()), 9)
        usual_rate = max(LEAST_DEFAULT_LEARNING_RATE, _rounded(1.5 * gain * gain, 2))
        rate = usual_rate if self.learning_rate is None else self.learning_rate
        gap = GUARDED_BONUS_GAP if self.guard else UNSET
        return policies.Credit(target, gain, rate, exponent, total, max_bonus_gap=gap)


class CreateIfLatePolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="create_if_late"):
    """Create a token at a node that has long had no visit."""

    create_age: CreateAge = 10
    create_probability: Probability = 0.05

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        return policies.CreateIfLate(self.create_age, self.create_probability)


class CustomPolicyKeys(_PolicyKeys, frozen=True, kw_only=True, tag="custom"):
    """A user's own policy. In a file, `name` is its reference and other keys are its arguments."""

    reference: Annotated[str, Meta(pattern=r"^[\w.]+:[\w.]+$")]
    arguments: dict[str, Any] = {}  # noqa: RUF012
    regime: Literal["monitor"] | None = None

    def policy(self, corridor: Levels | None, graph: Graph) -> policies.Policy:
        arguments = self.arguments | ({} if self.guard is None else {"guard": self.guard})
        return policies.Custom(self.reference, arguments, listens=self.regime is not None)


AnyPolicyKeys = (
    WacPolicyKeys
    | HysteresisPolicyKeys
    | TablePolicyKeys
    | CensusPolicyKeys
    | ConservePolicyKeys
    | CreditPolicyKeys
    | CreateIfLatePolicyKeys
    | CustomPolicyKeys
)

BUILT_IN: dict[str, type[AnyPolicyKeys]] = {
    "wac": WacPolicyKeys,
    "hysteresis": HysteresisPolicyKeys,
    "table": TablePolicyKeys,
    "census": CensusPolicyKeys,
    "conserve": ConservePolicyKeys,
    "credit": CreditPolicyKeys,
    "create_if_late": CreateIfLatePolicyKeys,
}


def default_gain(target: float, graph: Graph) -> float:
    """Return the default gain of the credit policy, which rises with the tokens per node.

    A higher gain answers deaths sooner. Where visits are rare, it also makes wages uneven.
    """
    visits_per_node = target / len(graph.names)
    return _rounded(min(max(0.13 * visits_per_node**0.8, LEAST_DEFAULT_GAIN), MAX_GAIN), 2)


def scaled_age(age: int, scale: float) -> int:
    """Return the age times `scale`, rounded to two significant digits.

    That keeps the number of different ages small, on which the theory's cost depends.
    """
    return math.floor(_rounded(min(max(age * scale, 1), MAX_AGE), 2) + 0.5)


def with_scaled_fork_ages(policy: policies.Wac, scale: float) -> policies.Wac:
    """Return the policy with scaled fork ages. Where two ages become equal, the last counts."""
    fork = {scaled_age(age, scale): probability for age, probability in policy.fork}
    return policies.Wac(tuple(fork.items()), policy.terminate)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _needed(corridor: Levels | None) -> Levels:
    if corridor is None:
        raise ValueError("this policy has no forecast, so give corridor.low and corridor.high")
    return corridor


def _by_age(probability: float | ByAge | None, threshold: int | None, default: int) -> ByAge:
    if probability is None:
        return ()
    if not isinstance(probability, tuple):
        return ((default if threshold is None else threshold, probability),)
    policies.Wac(probability)  # Checks the order of the ages before a threshold can hide it.
    if threshold is None or threshold <= probability[0][0]:
        return probability
    later = (pair for pair in probability if pair[0] > threshold)
    return ((threshold, at_age(probability, threshold)), *later)
