"""Fills numba's cache with both forms of the kernel, side by side."""

import threading
from concurrent.futures import ProcessPoolExecutor

from srrw.engines.simulator.kernel import Kernel
from srrw.engines.simulator.sampler import Budget, Sampler
from srrw.model.plan.certified_scenario import bare_spec
from tests.support.scenarios import model


def compile_for(policy):
    scenario = model(policy={"name": policy}, corridor={"low": 5, "high": 9})
    spec = bare_spec(scenario)
    Kernel(scenario, spec, threading.Event(), threads=1)
    for spread_tokens in (None, 0):  # A table's plain kernel takes only the first.
        Sampler(scenario, spec, Budget(scenario)).sample(0, range(1), 1, spread_tokens)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        list(pool.map(compile_for, ("wac", "conserve")))
