from pathlib import Path

import pytest

from srrw.results.analysis.counting import add_events
from srrw.results.analysis.counts import Counts
from srrw.results.ledger.counters import COUNTERS
from srrw.results.ledger.steps import StepTotals
from srrw.results.runlog.records import COLUMNS
from srrw.results.runlog.summarising.summary import Summary


@pytest.mark.parametrize("counter", COUNTERS, ids=lambda counter: counter.name)
def test_a_counter_is_summed_balanced_stored_and_explained(counter):
    counts = Counts()
    add_events(counts, StepTotals(0, **{counter.name: 3}))
    lost = 3 * (counter.part_of == "lost")
    assert counts == Counts(steps=1, lost=lost, **{counter.name: 3})
    assert counts.imbalance == 3 * counter.sign - lost
    assert counter.is_rare == (counter.name not in COLUMNS)
    assert counter.name in Summary.__struct_fields__
    assert f"`{counter.name}`" in (Path(__file__).parents[4] / "docs/results.md").read_text()
