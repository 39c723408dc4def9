import csv
from pathlib import Path

import pytest

from srrw.paper import experiments


@pytest.mark.system
def test_every_panel_is_written_with_its_data(srrw):
    result = srrw("reproduce", "--out", "out", "--runs", 2000, "--json")
    assert (result.code, len(result.json["claims"])) == (0, 8)
    assert "srrw's own" in Path("out/claims.md").read_text()
    first, fourth = (remark["text"] for remark in result.json["remarks"])
    assert "certify [2, 3] and [12, 30]" in first
    assert "differs from the paper's 1.61" in fourth
    assert {one["source"] for one in result.json["parameters"]} == {"paper", "ours"}
    panels = {path.stem for path in Path("out").glob("*.png")}
    assert len(panels) == 2 + 4 + 4 + 4 + 3
    for name in panels:
        assert Path("out", f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert len(list(csv.reader(Path("out", f"{name}.csv").read_text().splitlines()))) > 5


def test_the_claims_can_fail(monkeypatch):
    monkeypatch.setitem(experiments.INNER, "terminate_probability", 1)
    monkeypatch.setitem(experiments.HYSTERESIS, "fork_probability", 0.001)
    lab = experiments.Paper(runs=500, seed=1)
    assert [claim.holds for claim in lab.reaction_limit().claims] == [False, True]
    assert [claim.holds for claim in lab.drift_corridor().claims] == [False]
