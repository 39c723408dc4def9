"""Which part of a run's work survives: the steps on the way to the tokens that are still alive."""

from typing import NamedTuple

from srrw.results.history.lives import History


class Survival(NamedTuple):
    until: dict[int, int]
    """For each live token and each of its ancestors: the step until which its work is handed on."""
    alive: int
    founders: int
    """Those of the ancestors that have no parent."""
    surviving_steps: int
    all_steps: int


def survival(history: History) -> Survival:
    first, stop = history.steps.start, history.steps.stop
    until = {life.token: stop for life in history.lives if life.ended is None}
    alive, by_token = len(until), {life.token: life for life in history.lives}
    for token in list(until):
        life = by_token[token]
        while life.parent in by_token:
            is_new = life.parent not in until
            until[life.parent] = max(until.get(life.parent, 0), min(life.born, stop))
            life = by_token[life.parent]
            if not is_new:
                break

    def steps(born: int, ended: int | None) -> int:
        return max(0, min(stop if ended is None else ended, stop) - max(born, first))

    ancestors = [by_token[token] for token in until]
    return Survival(
        until,
        alive,
        sum(life.parent not in by_token for life in ancestors),
        sum(
            min(steps(one.born, until[one.token]), steps(one.born, one.ended)) for one in ancestors
        ),
        sum(steps(life.born, life.ended) for life in history.lives),
    )
