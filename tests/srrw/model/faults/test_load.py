import pytest

from srrw.engines.simulator.simulation import check_simulable
from srrw.errors import InputError
from tests.support.scenarios import model, write

DUPLICATE = {"kind": "duplicate", "at": 5, "probability": 0.9}
TRAP = {"kind": "trap", "at": 5, "nodes": [3]}
ROOMY = {"tokens": {"max_population": 1_000_000}, "corridor": {"low": 5, "high": 9}}


@pytest.mark.parametrize("command", ["run", "simulate"])
@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([{"kind": "shock", "at": 5, "to": 900_000}], "at most 100,000 tokens, not 900,000"),
        ([DUPLICATE] * 300, "at most 32 duplicate on all links at once, and step 5"),
        ([DUPLICATE] * 7 + [TRAP] * 250, "at most 256 at once, and step 5 has more"),
        ([DUPLICATE | {"kind": "drop"}] * 257, "at most 256 at once"),
    ],
)
def test_too_much_for_free_mode_is_refused_and_the_stepped_model_takes_it(
    srrw, command, faults, cause
):
    result = srrw(command, write(**ROOMY, faults=faults, timing={"mode": "free"}))
    assert (result.code, cause in result.err) == (2, True)
    check_simulable(model(**ROOMY, faults=faults))


def test_only_the_faults_in_force_count():
    in_turn = [DUPLICATE | {"at": at // 32, "steps": 1} for at in range(320)]
    check_simulable(model(faults=in_turn, timing={"mode": "free"}))
    with pytest.raises(InputError, match="step 9 has more"):
        check_simulable(model(faults=[*in_turn, DUPLICATE | {"at": 9}], timing={"mode": "free"}))
