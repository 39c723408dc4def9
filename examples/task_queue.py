"""The handler of queue.toml. A payload is JSON: each task with its result, or else null.

The tasks and the results only grow, so any two payloads can be merged, in any order.
"""

import json
import random


def largest_prime_factor(number):
    factor = 2
    while factor * factor <= number:
        number, factor = (number, factor + 1) if number % factor else (number // factor, factor)
    return number


def work(call):
    carried, known = (json.loads(payload or b"{}") for payload in (call.payload, call.previous))
    results = known | {task: result or known.get(task) for task, result in carried.items()}
    if waiting := [task for task, result in results.items() if result is None]:
        task = random.Random(call.token + call.number).choice(waiting)  # Tokens pick apart.
        results[task] = largest_prime_factor(int(task))
    call.record(done=sum(result is not None for result in results.values()), tasks=len(results))
    return json.dumps(results).encode()
