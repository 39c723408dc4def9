"""The idle steps of a free-running node whose policy has `on_idle`. Times are in slots.

In the stepped model a node is idle at age A if no visit came in the A steps after its last, and a
token that it then creates visits one step later. Here a step reaches half a step to either side of
a visit. So the node asks its policy after A + ½ steps, and the token visits half a step later.

A frozen broker looks like a lack of tokens. So the token also waits for an echo from the broker,
and until then the node has no more idle steps. An echo that takes very long shows a stall, so there
is no token, and the node counts from the start.
"""

import math

LONGEST_ECHO_STEPS = 10


class IdleSteps:
    def __init__(self, first_age: int | None) -> None:
        """Schedule idle steps from the age `first_age` on, or none if that is None."""
        self.age = 0
        """At the next idle step."""
        self.next_birth = math.inf
        self.first_age = first_age
        self._since, self._wait_steps = math.inf, 0.0
        self._unconfirmed: float | None = None

    def restart(self, slots: float) -> None:
        """Count again from `slots`, at a visit or a reconnect. Pass infinity while offline."""
        if self.first_age is not None:
            self.age, self._since, self._wait_steps = self.first_age, slots, self.first_age + 0.5
        if slots == math.inf:
            self._unconfirmed = None

    def postpone(self, slots: float) -> None:
        self._since += slots

    def due(self, step_slots: float) -> float:
        if self._unconfirmed is not None:
            return math.inf
        return self._since + self._wait_steps * step_slots

    def take(self, slots: float, step_slots: float, *, creates: bool) -> None:
        """End the idle step that was due. Steps that a stalled node has missed are left out."""
        self._since = max(self.due(step_slots), slots - step_slots / 2)
        self.age, self._wait_steps = self.age + 1, 1.0
        if creates:
            self._unconfirmed = self._since + step_slots / 2

    def confirm(self, slots: float, step_slots: float) -> None:
        """Take the broker's echo, and schedule the birth of the token that waited for it."""
        birth, self._unconfirmed = self._unconfirmed, None
        if birth is not None and slots - birth > LONGEST_ECHO_STEPS * step_slots:
            self.restart(slots)
        elif birth is not None:
            self.next_birth = birth
