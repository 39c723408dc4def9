"""What happens to a deployment in the weeks after its start, on real brokers and processes."""

import datetime
import json
import math
import re
import resource
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from broker_config import mosquitto
from broker_config.local import free_port
from node_daemon import __version__
from tests.support.brokers import Outsider, deployed_broker, mosquitto_with, nats_server
from tests.support.fleets import deploy, host, monitoring, offline, status_when
from tests.support.processes import line_with, outcome, started
from tests.support.shell import sh
from tests.support.tools import ROOT, require, wait_for

ODD = ["1", "3", "5", "7"]


def test_status_says_what_is_wrong_until_all_is_well(srrw):
    deploy(srrw, "--no-monitor")
    result = srrw("status", "--json")
    assert (result.code, result.json["population"], result.json["nodes"][0]["online"]) == (
        1,
        None,
        None,
    )
    assert "cannot reach" in result.json["problems"][0]
    with deployed_broker("deployment"), host("a"):
        half = status_when(srrw, lambda status: offline(status) == ODD)
        assert "offline: '1', '3', '5', '7'" in half["problems"]
        with host("b"):
            status = status_when(srrw, lambda status: status["ok"])
            text = srrw("status")
    assert [node["host"] for node in status["nodes"]] == ["a", "b"] * 4
    assert {(node["version"], node["rules"]) for node in status["nodes"]} == {
        (__version__, "current")
    }
    assert status["population"] > 0
    assert {"authority", "broker", "node-7"} <= {one["name"] for one in status["certificates"]}
    assert text.out.count("online") >= 8


@pytest.mark.system
@pytest.mark.nats_in_system_tests
def test_a_clash_concerns_one_node_and_the_second_daemon_takes_over(srrw, broker):
    deploy(srrw, "--broker", broker.url)
    twin = "deployment/hosts/a/config/node-2.json"

    def boots(node):
        return [one["boot"] for one in outsider.bodies(f"presence/{node}") if one["online"]]

    with Outsider(broker.port, "srrw/+/presence/+") as outsider, host("a") as first:
        (original,) = wait_for(lambda: boots(2))
        with started("node_daemon", "deployment/hosts/b/config", twin) as second:
            assert "runs as node '2'" in line_with(second.stderr, "This one waits")
            status_when(srrw, lambda status: not offline(status))
            assert (boots(2)[-1], first.poll()) == (original, None)
            assert [len(set(boots(node))) for node in "0134567"] == [1] * 7
            first.kill()
            line_with(second.stderr, "takes over its name")
            status_when(srrw, lambda status: offline(status) == ["0", "4", "6"])


@pytest.mark.system
def test_of_two_daemons_with_different_certificates_one_gives_way(srrw):
    deploy(srrw)
    shutil.copytree("deployment/hosts/a/config", "earlier")
    Path("deployment/authority/node-2.pem").unlink()
    srrw("deploy")
    with (
        deployed_broker("deployment"),
        Path("said").open("w") as said,
        started("node_daemon", "earlier/node-2.json", stderr=said),
        started("node_daemon", "deployment/hosts/a/config/node-2.json", stderr=said),
    ):
        wait_for(lambda: "This one waits" in Path("said").read_text())
        assert "2" not in offline(srrw("status", "--json").json)
        assert Path("said").read_text().count("\n") == 1


@pytest.mark.system
def test_daemons_with_the_old_policy_are_named_and_the_verdict_is_not_held(srrw, any_broker):
    deploy(srrw, "--broker", any_broker.url)
    shutil.copytree("deployment/hosts", "before/hosts")
    assert srrw("deploy", "--set", "policy.fork_probability=0.51").code == 0
    with host("a"), host("b", "before"), monitoring("--steps=260") as monitor:
        status = status_when(srrw, lambda status: not offline(status))
        wait_for(lambda: monitor.seen()["srrw_nodes_mismatched"] == 4)
        summary = outcome(monitor)
    assert [node["node"] for node in status["nodes"] if node["rules"] == "other"] == ODD
    assert (status["ok"], summary["verdict"], monitor.returncode) == (False, "inconclusive", 3)
    assert "nodes '1', '3', '5', '7' ran other rules" in summary["reasons"][0]
    assert srrw("check", "run", "--json").json == summary
    began, ended = (
        datetime.datetime.fromisoformat(summary[f"{key}_at"]) for key in ("started", "ended")
    )
    assert began < ended <= datetime.datetime.now(datetime.UTC)
    assert b'{"type":"date"' in Path("run/events.jsonl").read_bytes()


@pytest.mark.system
def test_a_node_that_dies_while_a_persisting_broker_is_down_is_noticed(srrw, broker_kind):
    port = free_port()
    persisting = mosquitto.local_config(port).replace("persistence false", "persistence true")

    def broker():
        return nats_server("one", port) if broker_kind == "nats" else mosquitto_with(persisting)

    deploy(srrw, f"--broker=mqtt://127.0.0.1:{port}")
    with host("a"), host("b") as doomed, monitoring() as monitor:
        unknown = monitor.seen()
        assert (unknown["srrw_connected"], math.isnan(unknown["srrw_population"])) == (0, True)
        with broker() as process:
            wait_for(lambda: monitor.seen()["srrw_nodes_missing"] == 0)
            if broker_kind == "mosquitto":
                process.send_signal(signal.SIGUSR1)  # It saves now, as it would now and then.
            stores = ("mosquitto.db", "one/**/*rmsgs/msgs/*.blk")
            wait_for(
                lambda: any(
                    b"/presence/1" in path.read_bytes().replace(b".", b"/")
                    for store in stores
                    for path in Path().glob(store)
                )
            )
        doomed.kill()
        wait_for(lambda: math.isnan(monitor.seen()["srrw_population"]))
        with broker():
            with Outsider(port, topic := "srrw/+/presence/1") as outsider:
                # NATS accepts subscriptions before it has loaded its retained messages.
                wait_for(lambda: outsider.client.subscribe(topic) and outsider.bodies("presence"))
                assert outsider.bodies("presence")[0]["online"]
            assert status_when(srrw, lambda status: offline(status) == ODD)
            wait_for(lambda: monitor.seen()['srrw_node_online{node="1"}'] == 0)
            wait_for(lambda: monitor.seen()["srrw_nodes_missing"] == 4)


def limit_files(process, most_bytes):
    psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (most_bytes, resource.RLIM_INFINITY))


@pytest.mark.system
def test_the_monitor_outlives_a_full_disk_and_gives_its_verdict_on_one(srrw, any_broker):
    # So short a run can leave a tight corridor, and only the disk should decide this verdict.
    deploy(srrw, "--broker", any_broker.url, corridor={"low": 2, "high": 100, "budget": 0})
    with host("a"), host("b"), monitoring() as monitor:
        wait_for(lambda: monitor.seen()["srrw_population"] > 0)
        limit_files(monitor, 0)
        assert str(Path("run").absolute()) in line_with(monitor.stderr, "cannot write the log")
        visits = wait_for(lambda: (now := monitor.seen())["srrw_log_failing"] and now)[
            "srrw_visits_total"
        ]
        limit_files(monitor, resource.RLIM_INFINITY)
        line_with(monitor.stderr, "the log goes on")
        assert monitor.seen()["srrw_visits_total"] > visits
        limit_files(monitor, 0)
        monitor.terminate()
        summary = outcome(monitor)
    assert (summary["verdict"], len(summary["unlogged"]), len(summary["gaps"])) == ("held", 2, 1)
    assert not Path("run/summary.json").exists()


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("files", "is_stub"),
    [
        ({"scenario.toml": 0}, True),
        ({"scenario.toml": 30}, True),
        ({"scenario.toml": None, "events.jsonl": b'{"type":"header","ver'}, True),
        ({"scenario.toml": b"mine"}, False),
        ({"scenario.toml": None, "events.jsonl": b"mine"}, False),
    ],
)
def test_a_stub_from_a_full_disk_is_resumed_and_nothing_else_is_replaced(srrw, files, is_stub):
    deploy(srrw)
    scenario = Path("deployment/operator/scenario.toml").read_bytes()
    files = {name: one if isinstance(one, bytes) else scenario[:one] for name, one in files.items()}
    Path("run").mkdir()
    for name, content in files.items():
        Path("run", name).write_bytes(content)
    # A broker that it does not trust ends the monitor at once.
    shutil.copy("deployment/operator/operator.pem", "deployment/monitor/config/authority.pem")
    with deployed_broker("deployment"):
        result = srrw("monitor", "deployment", "--out=run", "--resume", "--json")
    if is_stub:
        assert "not trusted" in result.json["reasons"][0]
    else:
        assert (result.code, {path.name: path.read_bytes() for path in Path("run").iterdir()}) == (
            2,
            files,
        )


def test_promtool_accepts_the_shipped_files_and_the_alerts_fire(srrw):
    promtool = require(shutil.which("promtool"), "promtool")
    deploy(srrw)
    with deployed_broker("deployment"), monitoring() as monitor:
        seen = wait_for(lambda: (now := monitor.seen())["srrw_connected"] and now)
    folder = Path("deployment/metrics")
    used = re.findall(r"srrw_\w+", "".join(path.read_text() for path in folder.iterdir()))
    assert set(used) <= {name.partition("{")[0] for name in seen}
    assert len(json.loads((folder / "dashboard.json").read_text())["panels"]) > 5

    def case(firing, **values):
        values = {"population": "7", "corridor_low": "5", "corridor_high": "9"} | values
        series = [
            {"series": f"srrw_{name}", "values": one if "x" in one else " ".join([one] * 30)}
            for name, one in values.items()
        ]
        samples = [{"labels": f'{{alertname="Srrw{name}"}}', "value": 1} for name in firing]
        query = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "25m"}
        return {
            "interval": "1m",
            "input_series": series,
            "promql_expr_test": [query | {"exp_samples": samples}],
        }

    def certificate(lifetime, left):
        ends = {"start": left - lifetime, "expiry": left}
        return {f"certificate_{end}_timestamp_seconds": str(86400 * ends[end]) for end in ends}

    failing = {"visits_total": "0+100x30", "handler_failures_total": "0+10x30"}
    cases = [
        case([]),
        case([], population="NaN"),
        case(["OutsideCorridor"], population="12"),
        case(["OutsideCorridor", "Extinct"], population="0"),
        case([], **failing, handler_failures_allowed="0.2"),
        case(["HandlerFailing"], **failing, handler_failures_allowed="0"),
        case(["UnknownNode"], nodes_unknown="1"),
        case([], **certificate(45, 14)),
        case(["CertificateExpiring"], **certificate(45, 7)),
        case(["CertificateExpiring"], **certificate(3650, 29)),
    ]
    (folder / "cases.yml").write_text(json.dumps({"rule_files": ["alerts.yml"], "tests": cases}))
    sh(promtool, "check", "config", folder / "prometheus.yml")
    sh(promtool, "test", "rules", folder / "cases.yml")


def test_an_edit_to_the_users_policy_is_a_mismatch(srrw, any_broker):
    code = (ROOT / "examples/own_policy.py").read_text()
    Path("mine.py").write_text(code)
    tables = {"policy": {"name": "mine:Patient"}, "corridor": {"low": 1, "high": 99, "budget": 0}}
    deploy(srrw, "--broker", any_broker.url, **tables)
    shutil.copytree("deployment/hosts", "before/hosts")
    Path("mine.py").write_text(code.replace("rest_visits=10", "rest_visits=3"))
    srrw("deploy", "scenario.toml")
    with host("a", cwd="deployment/hosts/a/code"), host("b", "before", cwd="before/hosts/b/code"):
        status = status_when(srrw, lambda status: not offline(status))
    assert [node["rules"] for node in status["nodes"]] == ["current", "other"] * 4


@pytest.mark.system
def test_a_closed_pipe_costs_the_monitor_none_of_its_files(srrw):
    deploy(srrw)
    with monitoring() as monitor:
        monitor.stdout.close()
        monitor.terminate()
        monitor.wait(30)
    assert {"summary.json", "report.html"} <= {path.name for path in Path("run").iterdir()}


@pytest.mark.system
def test_a_silent_trap_is_shown_by_status_the_metrics_and_the_report(srrw):
    deploy(srrw, "--allow-faults", policy={"name": "credit"}, corridor={"low": 20, "high": 40})
    with deployed_broker("deployment"), host("a"), host("b"), monitoring() as monitor:
        wait_for(lambda: monitor.seen()["srrw_population"] > 15)
        assert monitor.seen()["srrw_suspects"] == 0
        srrw("inject", "deployment", "crash", "nodes=2", "steps=100")
        srrw("inject", "deployment", "trap", "nodes=3", "probability=0.5", "silent=true")
        status = status_when(srrw, lambda status: status["suspects"] and not offline(status))
        seen = wait_for(lambda: (now := monitor.seen())["srrw_suspects"] and now)
        monitor.terminate()
        summary = outcome(monitor)
    assert "tokens vanish at '3'" in status["problems"]
    assert seen['srrw_suspect_p_value{node="3"}'] <= 0.01
    assert [one["node"] for one in summary["suspects"]] == ["3"]
    assert 'id="suspects"' in Path("run/report.html").read_text()


@pytest.mark.system
def test_a_resumed_monitors_counters_start_from_zero_and_not_from_a_checkpoint(srrw):
    deploy(srrw)
    with deployed_broker("deployment"), host("a"), host("b"):
        with monitoring("--log=totals") as monitor:
            wait_for(lambda: monitor.seen()["srrw_visits_total"] > 1000)
            monitor.terminate()
            assert outcome(monitor)["token_steps"] > 900
        with monitoring("--log=totals") as monitor:
            seen = [monitor.seen()["srrw_visits_total"]]
            wait_for(lambda: seen.append(monitor.seen()["srrw_visits_total"]) or seen[-1] > 1000)
    assert (seen[0], sorted(seen)) == (0, seen)
