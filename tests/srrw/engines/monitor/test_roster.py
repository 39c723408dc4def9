import pytest

from node_daemon.core.messages import Presence
from srrw.engines.monitor.roster import Roster

NEW, OLD = Presence(True, "1", version="9", rules="right"), Presence(True, "1")


def called(**retained):
    roster = Roster("abc", lambda node: "right")
    for node, presence in retained.items():
        roster.hear_presence(node, presence, retained=True)
    roster.open_call()
    return roster


def test_a_retained_presence_must_be_confirmed_unless_the_daemon_cannot_answer():
    roster = called(a=NEW, b=NEW, c=OLD)
    roster.hear_call()
    roster.hear_presence("a", NEW, retained=False)
    assert roster.missing == []
    roster.close_call()
    assert (roster.missing, roster.with_unknown_rules) == (["b"], {"c"})


def test_when_every_node_has_died_none_stays_online():
    roster = called(a=NEW, b=NEW)
    roster.hear_call()
    roster.close_call()
    assert roster.online == {}


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_call_that_the_access_rules_drop_takes_nobody_offline(comes_back):
    roster = called(a=NEW, b=NEW, c=NEW)
    if comes_back:
        roster.hear_call()
        roster.hear_report("a")  # It is alive, and yet gives no answer.
    roster.close_call()
    assert roster.missing == []


def test_the_will_of_an_earlier_boot_is_ignored():
    roster = called(a=NEW)
    roster.hear_presence("a", Presence(False, "0"), retained=False)
    assert "a" in roster.online
    roster.hear_presence("a", Presence(False, "1"), retained=False)
    assert "a" not in roster.online


def test_other_rules_count_while_the_node_is_online_with_them():
    wrong = Presence(True, "1", version="9", rules="wrong")
    roster = called(a=wrong, b=wrong, c=wrong)
    roster.hear_presence("a", Presence(True, "2", version="9", rules="right"), retained=False)
    roster.hear_presence("b", Presence(False, "1"), retained=False)
    assert roster.with_other_rules == {"c"}


def test_a_node_that_missed_a_call_is_not_revived_by_the_same_retained_presence():
    roster = called(a=NEW)
    roster.hear_call()
    roster.close_call()
    roster.hear_presence("a", NEW, retained=True)
    assert "a" not in roster.online
    roster.hear_presence("a", NEW, retained=False)
    roster.forget("a")
    roster.hear_presence("a", NEW, retained=True)
    assert "a" in roster.online
