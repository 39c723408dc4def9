"""The keywords that every function of the API takes, for editors and for `help`."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Keywords = Mapping[str, Any]


class Keys(TypedDict, total=False):
    """Each of these keywords replaces the scenario's key of that name.

    corridor (tuple[int, int] | dict): The lowest and the highest population that is wanted.
    policy (str | type | dict): A built-in name such as "credit", or your own class. To give
        parameters, use a dict such as {"name": "wac", "fork_age": 12}.
    traps (dict): For each trap node, the probability that it deletes a visiting token.
    links (dict): Such as {"loss": 0.01}, or {"quality": "tq"} for an attribute of the edges.
    steps (int): How long a run is.
    seed (int): One seed gives one result.
    warmup (int): The first steps, which are not judged. By default they end at the first inside.
    faults (list[dict]): Such as [{"kind": "shock", "at": 300, "to": 2}].
    graph (str | dict): Another graph's file, or options such as {"weight": "weight"}.
    tokens (dict): Their start, such as {"initial": 10, "max_population": 500}.
    timing (dict): Such as {"mode": "free", "latency_ms": 20}.
    payload (callable | dict): A handler that is called at each visit.
    expect (dict): The pass marks, such as {"share_inside": 0.9}.
    network (dict): Such as {"hosts": 5, "brokers": "per-host"}, in free mode.
    adversary (dict): Traps that are placed where they hurt most.
    stress (dict): The faults that `stress` may use.
    budget (float): The token-steps that a certificate may simulate.
    method (str): How the margins are worked out.
    version (int): The version of the scenario's format.
    """

    corridor: Sequence[int] | Keywords
    policy: str | Callable[..., Any] | Keywords
    traps: Mapping[Any, float]
    links: Keywords | None
    steps: int
    seed: int
    warmup: int | None
    faults: Sequence[Keywords]
    graph: str | os.PathLike[str] | Keywords
    tokens: Keywords
    timing: Keywords
    payload: str | Callable[..., Any] | Keywords | None
    expect: Keywords
    network: Keywords | None
    adversary: Keywords | None
    stress: Keywords | None
    budget: float
    method: str
    version: int


def takes_a_scenario(function: Function) -> Function:
    """Add the arguments that all functions share to the function's docstring."""
    function.__doc__ = (
        f"{inspect.getdoc(function)}\n\n"
        "`source` is a networkx graph, the path of a graph or a scenario, or an example's name.\n"
        f"{inspect.getdoc(Keys)}"
    )
    return function
