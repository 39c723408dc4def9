"""What a policy is told, and what happens when it breaks its contract."""

import math

import pytest

from controller_policies import Place, Regime
from node_daemon.core.node import Node, Outcome, Walker
from node_daemon.errors import PolicyError
from tests.node_daemon.core.scripted import ALWAYS, FORK, NEVER, Scripted, rules


def visit(policy, walker=None, **options):
    return Node(rules(policy, **options)).visit(walker or Walker(4, 2), 3, 7.9, Regime.LOW)


def test_a_policy_is_told_its_place_and_the_arrival():
    policy = Scripted()
    visit(policy, Walker(4, 2, "b", b"hello"))
    assert policy.places == [Place("a", ("b",), 0.25)]
    [told] = policy.arrivals
    assert (told.age, told.time, told.token) == (3, 7.9, 4)
    assert (told.sender, told.regime, told.note) == ("b", Regime.LOW, b"hello")


def test_a_draw_must_be_below_a_probability_to_meet_it():
    policy = Scripted()
    visit(policy)
    draw = policy.arrivals[0].draw
    above = math.nextafter(draw, 1)
    assert visit(Scripted((above, 0)))[0].outcome is Outcome.FORK
    assert visit(Scripted((draw, above - draw)))[0].outcome is Outcome.TERMINATION
    assert visit(Scripted((0, draw)))[0].outcome is Outcome.PASS
    assert visit(None, trap=above)[0].outcome is Outcome.DEATH
    assert visit(None, trap=draw)[0].outcome is Outcome.PASS


def test_a_note_travels_with_the_token_and_its_copy():
    _, leaving = visit(Scripted(FORK, note=bytes(256)))
    assert [walker.note for walker in leaving] == [bytes(256)] * 2


@pytest.mark.parametrize(("laziness", "heard"), [(NEVER, [(4, "b")]), (ALWAYS, [])])
def test_a_policy_hears_of_moves_but_not_of_stays(laziness, heard):
    policy = Scripted()
    visit(policy, laziness=laziness)
    assert policy.moves == heard


def test_a_trap_tells_its_policy_nothing_and_keeps_the_note():
    policy = Scripted(note=b"new")
    _, leaving = visit(policy, Walker(4, 2, note=b"old"), trap=0.0)
    assert (policy.arrivals, policy.moves, leaving[0].note) == ([], [], b"old")


def test_rounding_may_take_the_odds_a_hair_over_one():
    assert visit(Scripted((1, 1e-13)))[0].outcome is Outcome.FORK


@pytest.mark.parametrize(
    "odds", [(0.6, 0.5), (-0.1, 0.5), (0.5, -0.1), (math.nan, 0), (0.5,), ("a", "b"), None]
)
def test_an_answer_that_is_not_two_probabilities_stops_the_node_and_is_quoted(odds):
    with pytest.raises(PolicyError, match=r"step 7\b.*probabilit") as failure:
        visit(Scripted(odds))
    assert repr(odds) in str(failure.value)


@pytest.mark.parametrize("note", [bytes(257), "text"], ids=["long", "text"])
def test_a_note_that_is_too_long_or_not_bytes_stops_the_node(note):
    with pytest.raises(PolicyError, match=r"step 7\b.*256"):
        visit(Scripted(note=note))


@pytest.mark.parametrize(("method", "step"), [("start", 0), ("decide", 7), ("sent", 7)])
def test_a_policy_that_raises_is_named_with_the_node_the_step_and_the_line(method, step):
    def deep_inside():
        raise KeyError("oops")

    policy = Scripted()
    setattr(policy, method, lambda *_: deep_inside())
    with pytest.raises(PolicyError, match=rf"step {step}\b") as failure:
        visit(policy)
    line = deep_inside.__code__.co_firstlineno + 1
    for part in ("mine:Scripted", "'a'", "KeyError('oops')", "deep_inside", f"line {line}"):
        assert part in str(failure.value)
