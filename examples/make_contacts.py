"""Makes up `contacts.csv`: who met whom in an office of three teams, over three days."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

PEOPLE, TEAMS, DAYS, MEETINGS_A_DAY = 36, 3, 3, 700
OPENS, CLOSES = 8 * 60, 18 * 60
FIRST_DAY = datetime(2024, 5, 6, tzinfo=UTC)


def rows(seed: int = 1) -> Iterator[str]:
    dice = random.Random(seed)
    sociability = [0.3 + dice.random() ** 2 for _ in range(PEOPLE)]
    yield "start,end,person_a,person_b"
    for day in range(DAYS):
        minutes = (int(OPENS + dice.random() * (CLOSES - OPENS)) for _ in range(MEETINGS_A_DAY))
        for minute in sorted(minutes):
            (one,) = dice.choices(range(PEOPLE), sociability)
            nearness = [
                own * (6 if other % TEAMS == one % TEAMS else 1) * (other != one)
                for other, own in enumerate(sociability)
            ]
            (other,) = dice.choices(range(PEOPLE), nearness)
            start = FIRST_DAY + timedelta(days=day, minutes=minute)
            end = start + timedelta(minutes=min(45, 1 + int(3 / (1 - dice.random()) ** 0.7) - 3))
            yield f"{start:%Y-%m-%d %H:%M},{end:%Y-%m-%d %H:%M},p{one + 1},p{other + 1}"


if __name__ == "__main__":
    print(*rows(), sep="\n")
