"""Which schedules to try next.

1. First come plain guesses: each kind at full length on the weakest nodes or edges, once, and as
   often as allowed in a row, also straight after the scenario's own first fault.
2. Most later ones are changes to a schedule that came near to failing: other nodes, another time,
   one more fault right beside another. Some are new, so that the search does not get stuck.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

from srrw.model.faults.budget import Kind
from srrw.studies.stress.space import ON_HOSTS, ON_NODES, Schedule, Space, Strike, Target

FRESH_SHARE = 0.15
PARENTS = 8


class Proposals:
    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._dice = space, random.Random(seed)
        self._allowed = {*space.nodes, *space.edges}

    def first_guesses(self) -> Iterator[Schedule]:
        by_kind = (self._guesses(kind) for kind in self._space.kinds)
        for guesses in zip_longest(*by_kind):
            yield from filter(None, guesses)

    def next(self, ranked: Sequence[Schedule]) -> Schedule:
        """Propose a schedule. `ranked` are those tried so far, the nearest to failing first."""
        dice = self._dice
        if not ranked or dice.random() < FRESH_SHARE:
            strikes = [self._fresh()]
            if self._space.anchors and dice.random() < 0.5:
                strikes = [self._beside(strikes[0], dice.choice(self._space.anchors))]
            while len(strikes) < self._space.budget.max_faults and dice.random() < 0.6:
                strikes.append(self._beside(self._fresh(), dice.choice(strikes)))
            return self._space.schedule(strikes)
        parents = ranked[:PARENTS]
        strikes = list(parents[int(len(parents) * dice.random() ** 2)])
        self._change(strikes, parents)
        while dice.random() < 0.3:
            self._change(strikes, parents)
        return self._space.schedule(strikes)

    def _guesses(self, kind: Kind) -> Iterator[Schedule]:
        space, most = self._space, self._space.max_targets(kind)
        length = space.max_steps(kind)
        at = space.first_step + max(0, space.steps - space.first_step - length) // 4
        for ranked in space.rankings(kind):
            for level in space.levels(kind):
                strike = Strike(at, kind, length, tuple(ranked[:most]), level)
                gap = length or 1
                chain = [strike._replace(at=at + n * gap) for n in range(space.budget.max_faults)]
                yield space.schedule(chain)
                if not length:  # A second shock does most harm while the first still acts.
                    for gap in (space.steps // 50, space.steps // 16):
                        apart = (strike._replace(at=at + n * gap) for n in range(len(chain)))
                        yield space.schedule(list(apart))
                for anchor in space.anchors[:1]:
                    yield space.schedule(
                        [one._replace(at=one.at - at + anchor.end) for one in chain]
                    )
                yield space.schedule([strike])

    def _fresh(self) -> Strike:
        space, dice = self._space, self._dice
        kind = dice.choice(space.kinds)
        targets: list[Target] = []
        for _ in range(space.max_targets(kind)):
            targets.append(self._target(kind, targets))
        at = dice.randrange(space.first_step, space.steps)
        return Strike(at, kind, space.max_steps(kind), (*targets,), dice.choice(space.levels(kind)))

    def _target(self, kind: Kind, others: Sequence[Target]) -> Target:
        """Pick a target: a neighbour of `others`, or any, with a chance that falls as 1 / rank."""
        dice, ranked = self._dice, self._space.targets(kind)
        if others and kind not in ON_HOSTS and dice.random() < 0.3:
            node = dice.choice(dice.choice(others))
            neighbour, _ = dice.choice(self._space.graph.neighbours(node))
            near = (neighbour,) if kind in ON_NODES else tuple(sorted((node, neighbour)))
            if near in self._allowed:
                return near
        return ranked[int((len(ranked) + 1) ** dice.random()) - 1]

    def _beside(self, strike: Strike, other: Strike) -> Strike:
        """Move a strike to after the other, with it, or before it, and mostly close by."""
        gap = int(self._dice.choice((10, self._space.steps / 8)) ** self._dice.random()) - 1
        after, before = other.end + gap + (not other.steps), other.at - strike.steps - gap
        return strike._replace(at=self._dice.choice((after, after, other.at + gap, before)))

    def _change(self, strikes: list[Strike], parents: Sequence[Schedule]) -> None:
        dice = self._dice
        index = dice.randrange(len(strikes))
        strike, others = strikes[index], strikes[:index] + strikes[index + 1 :]
        if dice.random() < 0.4:
            borrowed = dice.choice(dice.choice(parents))
            new = dice.choice((self._fresh(), strike, borrowed))
            if len(strikes) < self._space.budget.max_faults:
                strikes.append(self._beside(new, strike))
            else:
                strikes[index] = self._beside(new, dice.choice(others)) if others else new
            return
        changes: list[Callable[[Strike], Strike]] = [self._shifted]
        changes += [self._retargeted] * 3 * bool(strike.targets)
        changes += [self._resized] * bool(strike.steps)
        changes += [self._with_other_level] * (len(self._space.levels(strike.kind)) > 1)
        if beside := others + self._space.anchors:
            changes += [lambda one: self._beside(one, dice.choice(beside))] * 2
        strikes[index] = changed = dice.choice(changes)(strike)
        if dice.random() < 0.5:  # Faults that repeat one another change together.
            for at, one in enumerate(strikes):
                if (one.kind, one.targets) == (strike.kind, strike.targets):
                    strikes[at] = one._replace(targets=changed.targets)

    def _shifted(self, strike: Strike) -> Strike:
        distance = round(self._space.steps ** self._dice.random())
        return strike._replace(at=strike.at + self._dice.choice((-distance, distance)))

    def _retargeted(self, strike: Strike) -> Strike:
        targets = list(strike.targets)
        new = self._target(strike.kind, targets)
        if len(targets) >= self._space.max_targets(strike.kind):
            targets.pop(self._dice.randrange(len(targets)))
        return strike._replace(targets=(*targets, new))

    def _resized(self, strike: Strike) -> Strike:
        most = self._space.max_steps(strike.kind)
        return strike._replace(steps=most if strike.steps < most else self._dice.randint(1, most))

    def _with_other_level(self, strike: Strike) -> Strike:
        levels = self._space.levels(strike.kind)
        return strike._replace(level=levels[1 - levels.index(strike.level)])
