"""Simulated steps are read many at a time. That must give what reading them one by one gives."""

import random
import threading
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srrw.engines.simulator.simulation import simulate
from srrw.results.analysis.downsampling import DownsampledPath
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog import audit, simulated_steps
from srrw.results.runlog.folder import examine
from srrw.results.runlog.records import Totals
from srrw.studies.certification.certify import by_theory_alone
from tests.support.random_scenarios import random_tables
from tests.support.scenarios import model


def read(folder):
    text = []
    results = examine(folder, write=text.append)
    tally = results.audit.tally
    return results.summary, tally.by_population, tally.totals, results.path.columns, "".join(text)


@settings(max_examples=40)
@given(st.integers(0, 10**9), st.sampled_from([1, 2, 100]))
def test_blocks_give_the_results_of_single_steps(seed, records_per_block):
    policy = random.Random(seed).choice(["wac", "hysteresis", "create_if_late"])
    tables = random_tables(seed, policy) | {"steps": 700}
    for fault in tables["faults"]:
        fault["at"] = fault.get("at", 0) + 150 * (seed % 2)  # Near the end of a record.
    folder = simulate(by_theory_alone(model(**tables)), None, 1, threading.Event())
    with patch.object(simulated_steps, "as_block", lambda records: None):
        expected = read(folder)
    with patch.object(audit, "RECORDS_PER_BLOCK", records_per_block):
        assert read(folder) == expected


@given(st.lists(st.lists(st.integers(0, 99), min_size=1, max_size=40), max_size=6))
def test_a_path_is_downsampled_alike(blocks):
    one_by_one, at_once = DownsampledPath(8), DownsampledPath(8)
    for block in blocks:
        first = 5 + at_once.steps
        at_once.add_all(first, np.array(block))
        for step, population in enumerate(block, first):
            one_by_one.add(StepTotals(step, population=population))
    assert vars(at_once) == vars(one_by_one)


@given(
    st.sampled_from([0, 95, 250, 65_530, 10**10 - 3]), st.lists(st.integers(0, 10**6), min_size=1)
)
def test_the_rows_of_the_csv(first, population):
    expected = "".join(f"{step},{z}\n" for step, z in enumerate(population, first))
    assert simulated_steps.csv_rows(first, np.array(population)) == expected


@pytest.mark.parametrize(
    ("population", "fits"), [(7, True), (-1, False), (10**12, False), (10**30, False)]
)
def test_numbers_that_no_simulator_writes_are_read_one_by_one(population, fits):
    record = Totals(0, [population], [0], [0], [0], [0])
    assert (simulated_steps.as_block([record]) is not None) == fits
