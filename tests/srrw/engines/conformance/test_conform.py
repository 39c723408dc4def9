"""`srrw conform` on real programs: right ones, planted bugs, and ones that are no node at all."""

import asyncio
import re
import shlex
import sys

import psutil
import pytest

from srrw.engines.conformance import suite, trial
from srrw.engines.conformance.rules import RULES, ViolationError, require_share
from srrw.engines.emulator.processes.programs import NodeCommand
from tests.support.boards import BUGS, DAEMON, board
from tests.support.tools import ROOT

SHOWN_BY = {"ids": "neighbours", "visits": "holds", "reports": "traps", "messages": "holds"}
"""A check in which a rule shows that has none of its own."""


def statuses(result):
    return {one["rule"]: one["status"] for one in result.json["rules"]}


@pytest.mark.system
def test_our_daemon_has_everything(srrw, broker_kind):
    result = srrw("conform", "--node-command", DAEMON, "--broker", broker_kind, "--json")
    assert (result.code, statuses(result)) == (0, dict.fromkeys(RULES, "passed")), result.out


@pytest.mark.system
@pytest.mark.parametrize("policy", ["wac,credit", "credit", "wac"])
def test_the_micropython_node_conforms_and_what_it_lacks_is_absent(srrw, policy):
    result = srrw("conform", "--node-command", board(), "--policy", policy, "--json")
    absent = {"large payloads", "pace", "stalls", "receipts", "roll call", "faults"}
    skipped = {"credit": {"odds", "notes"}, "wac": {"credit"}}.get(policy, set())
    expected = dict.fromkeys(RULES, "passed") | dict.fromkeys(absent, "absent")
    assert statuses(result) == expected | dict.fromkeys(skipped, "not checked"), result.out
    assert result.code == 0


@pytest.mark.sampled(12)
@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_breaks_its_rule(bug):
    rule = BUGS[bug][0]
    result = asyncio.run(suite.conform(NodeCommand(board(bug)), only=[SHOWN_BY.get(rule, rule)]))
    (failure,) = (one for one in result.rules if one.status == "failed")
    assert (result.conforms, failure.rule) == (False, rule), failure
    assert failure.problem
    assert failure.messages


@pytest.mark.system
def test_a_failure_shows_the_rule_the_messages_and_the_place(srrw):
    result = srrw("conform", "--node-command", board("strips payloads"))
    assert result.code == 1
    assert "See docs/protocol.md#holding" in result.out
    assert re.search(r"to the node, on srrw/\w+/token/node%207/.*\n.*from the node, on", result.out)
    assert result.out.endswith("fails: it breaks 1 rule: payloads.\n")


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (
            "print('no \\x1b[2J luck'); raise SystemExit(5)",
            "exited with 5. Its last lines:\n  | no \\x1b[2J",
        ),
        ("import time; print('hm', flush=True); time.sleep(99)", "no online presence within 1 s"),
        ("while True: print('x' * 999)", "floods its output"),
    ],
)
def test_a_program_that_is_no_node_fails_and_is_ended(srrw, monkeypatch, code, said):
    monkeypatch.setattr(trial, "STARTING_S", 1.0 if "sleep" in code else 20.0)
    result = srrw("conform", "--node-command", shlex.join([sys.executable, "-c", code, "{config}"]))
    assert (result.code, said in result.out) == (1, True), result.out
    assert not [one for one in psutil.Process().children() if code in one.cmdline()]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ([], "needs a program and {config}"),
        (["--node-command", "cat 'x {config}"], "Check its quotes"),
        (["--node-command", "./nothing {config}"], "was not found"),
        (["--node-command", "cat {config}", "--policy", "credt"], "credit"),
        (["--node-command", "cat {config}", "--broker", "mqtt://127.0.0.1:1"], "mosquitto or nats"),
    ],
)
def test_bad_options_are_refused(srrw, options, said):
    result = srrw("conform", *options)
    assert (result.code, said in result.err) == (2, True), result.err


def test_a_share_is_refused_only_far_from_its_chance():
    for hits in (1080, 1200, 1320):
        require_share("odds", "forked", hits, 3000, 0.4, [])
    for hits in (0, 1050, 1350, 3000):
        with pytest.raises(ViolationError, match="where 1200 ± 27 are expected"):
            require_share("odds", "forked", hits, 3000, 0.4, [])


def test_each_rule_has_its_place_in_the_page():
    headings = re.findall(r"(?m)^#+ (.*)", (ROOT / "docs/protocol.md").read_text())
    assert {one.heading for one in RULES.values()} <= {
        h.lower().replace(" ", "-") for h in headings
    }
