import datetime
import json
from collections import Counter
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from srrw.deployment.hosts import Host, Layout, with_nodes_placed
from srrw.deployment.status import Expiry, expiring
from tests.support.fleets import SMALL
from tests.support.scenarios import model, write

HOSTS = """port = 9000
metrics_port = 9001
monitor = "b"
[hosts.hub]
[hosts.a]
address = "10.0.0.1"
nodes = "rest"
[hosts.b]
nodes = "rest"
"""
OPTIONS = {
    "nothing": [],
    "hosts": ["--hosts=hosts.toml", "--allow-faults", "--topic-prefix=lab"],
    "containers": ["--target=compose", "--nodes-per-container=3"],
    "compose": ["--target=compose", "--hosts=hosts.toml"],
    "own broker": ["--hosts=hosts.toml", "--broker=mqtt://a", "--broker=mqtt://b", "--username=me"],
}


@pytest.fixture(autouse=True)
def _hosts_file(_work_in_an_empty_folder):
    Path("hosts.toml").write_text(HOSTS)


def deploy(srrw, *arguments):
    result = srrw("deploy", *arguments, "--json")
    assert result.code == 0, result.err
    return result.json


def manifest():
    return json.loads(Path("deployment/deployment.json").read_text())


@pytest.mark.sampled(3)
@pytest.mark.parametrize("from_the_release", [False, True])
@pytest.mark.parametrize("options", OPTIONS)
def test_without_arguments_nothing_changes(srrw, options, from_the_release):
    deploy(srrw, write(**SMALL), *OPTIONS[options])
    before = manifest()
    if from_the_release:
        stored = {key: before[key] for key in ("version", "run", "files")}
        Path("deployment/deployment.json").write_text(json.dumps(stored))
    Path("hosts.toml").unlink()
    Path("scenario.toml").unlink()
    again = deploy(srrw)
    assert (again["changes"], again["roll_out"], again["uninstall"]) == ([], [], {})
    assert manifest()["files"] == before["files"]


def test_a_deployment_keeps_the_users_code(srrw):
    deploy(
        srrw, "demo", "--set=policy={name='own_policy:Patient'}", "--corridor", 5, 50, "--budget=0"
    )
    assert deploy(srrw)["roll_out"] == []


def test_changes_are_named_with_the_hosts_that_they_concern(srrw):
    first = deploy(srrw, write(**SMALL), *OPTIONS["hosts"])
    assert first["next"][0].endswith("--ask-become-pass")
    changed = deploy(srrw, "--set=policy.fork_age=3", "--no-allow-faults")
    assert changed["changes"] == [
        "the scenario: 'policy.fork_age', 'corridor.low', 'corridor.high'",
        "--allow-faults: on -> not given",
    ]
    assert sorted(changed["roll_out"]) == ["a", "b"]
    assert sorted(deploy(srrw, "--rotate=2")["roll_out"]) == ["a", "hub"]
    Path("hosts.toml").write_text(HOSTS.replace("hosts.a", "hosts.c"))
    moved = deploy(srrw, "--hosts=hosts.toml", "--rotate=a")
    assert "nodes moved from 'a' to 'c': '0', '2', '4', '6'" in moved["changes"]
    assert "'node-0', 'node-2', 'node-4', 'node-6'" in moved["changes"][-1]
    assert (sorted(moved["roll_out"]), moved["uninstall"]) == (["c", "hub"], {"a": ["srrw-node"]})
    assert list(deploy(srrw, "--forget-options")["uninstall"]) == ["hub", "b", "c"]


@pytest.mark.parametrize(
    ("first", "message"),
    [(None, "no deployment yet"), ("hosts", "no node, host or role 'x'"), ("own broker", "logins")],
)
def test_a_rotation_that_cannot_be_made_changes_nothing(srrw, first, message):
    if first:
        deploy(srrw, write(**SMALL), *OPTIONS[first])
    before = sorted(Path().rglob("*"))
    result = srrw("deploy", "--rotate=1", "--rotate=x")
    assert (result.code, message in result.err, sorted(Path().rglob("*"))) == (2, True, before)


@given(st.integers(3, 30), st.integers(3, 30), st.integers(1, 5), st.integers(1, 5))
def test_the_rest_is_shared_equally_and_as_few_nodes_move_as_can(before, after, hosts, later_hosts):
    def place(nodes, count, earlier=None):
        graph = model(graph={"generator": "cycle", "n": nodes}, traps={}).graph
        layout = Layout(hosts={str(number): Host(nodes="rest") for number in range(count)})
        return with_nodes_placed(layout, graph, earlier)

    old = place(before, hosts)
    new = place(after, later_hosts, old)
    sizes = [len(new.nodes_on(host)) for host in new.hosts]
    assert (sum(sizes), max(sizes) - min(sizes) <= 1) == (after, True)
    could_stay = Counter(old.host_of.get(node) for node in new.host_of)
    for host in new.hosts:
        stayed = set(old.nodes_on(host) if host in old.hosts else ()) & set(new.nodes_on(host))
        assert len(stayed) == min(could_stay[host], len(new.nodes_on(host)))


def test_the_hosts_file_sets_the_monitors_metrics_and_log(srrw):
    Path("hosts.toml").write_text(f'metrics_address = "::"\nlog = "totals"\nlog_mb = 5\n{HOSTS}')
    deploy(srrw, write(**SMALL), "--hosts=hosts.toml")
    unit = Path("deployment/monitor/srrw-monitor.service").read_text()
    assert "--metrics [::]:9001 --log totals --log-mb 5\n" in unit
    assert '"b:9001"' in Path("deployment/metrics/prometheus.yml").read_text()
    Path("hosts.toml").write_text(f'metrics_address = "::1%h x"\n{HOSTS}')
    assert "not an IP address" in srrw("deploy", "--hosts=hosts.toml").err


def test_compose_raises_the_open_files_and_restarts_what_has_changed(srrw):
    def services():
        return yaml.safe_load(Path("deployment/compose.yaml").read_text())["services"]

    deploy(srrw, write(**SMALL), *OPTIONS["compose"])
    before = services()
    deploy(srrw, "--rotate=1")
    assert [name for name in before if services()[name] != before[name]] == ["broker", "nodes-b"]
    assert before["broker"]["ulimits"]["nofile"]["soft"] == 65_536
    assert Path("deployment/broker/config/access.rules").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("again", [[], ["--hosts=hosts.toml"]])
def test_a_host_whose_name_is_no_plain_word_is_known_after_the_migration(srrw, again):
    Path("hosts.toml").write_text('[hosts.Pi_A]\naddress = "localhost"\nnodes = "rest"')
    deploy(srrw, write(**SMALL), "--hosts=hosts.toml")
    stored = {key: manifest()[key] for key in ("version", "run", "files")}
    Path("deployment/deployment.json").write_text(json.dumps(stored))
    written = deploy(srrw, *again)
    assert (written["changes"], written["uninstall"]) == ([], {})
    assert manifest()["files"] == stored["files"]
    assert "'node-7'" in deploy(srrw, "--rotate=Pi_A")["changes"][0]


def test_a_corridor_that_was_derived_follows_a_change_of_policy(srrw):
    change, stored = "--set=policy.fork_probability=0.15", "operator/scenario.toml"
    scenario = write(**SMALL | {"corridor": {"budget": 0, "coverage": 0.9}})
    deploy(srrw, scenario)
    deploy(srrw)
    assert "'corridor.high'" in deploy(srrw, change)["changes"][0]
    deploy(srrw, scenario, change, "--out=fresh")
    assert Path("deployment", stored).read_text() == Path("fresh", stored).read_text()


def test_a_remembered_certificate_is_refused_for_a_broker_without_tls(srrw):
    deploy(srrw, write(**SMALL), "--broker=mqtts://a", "--ca-file=ca.pem")
    result = srrw("deploy", "--broker=ws://a")
    assert (result.code, "--forget-options" in result.err) == (2, True)


@pytest.mark.parametrize(("host", "has_monitor"), [("a", False), ("b", True)])
def test_rotating_a_host_replaces_the_monitors_key_if_it_is_there(srrw, host, has_monitor):
    deploy(srrw, write(**SMALL), "--hosts=hosts.toml")
    key = Path("deployment/monitor/config/monitor.key")
    before = key.read_bytes()
    deploy(srrw, f"--rotate={host}")
    assert (key.read_bytes() != before) == has_monitor


@pytest.mark.parametrize(("lifetime", "left"), [(3650, 30), (90, 15), (45, 7.5)])
def test_status_warns_of_a_certificate_in_the_last_sixth_of_its_life_or_month(lifetime, left):
    def ending_in(days):
        end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days)
        return [Expiry("it", end, end - datetime.timedelta(lifetime))]

    warned = [bool(list(expiring(ending_in(days)))) for days in (-1, left - 0.1, left + 0.1)]
    assert warned == [True, True, False]


@pytest.mark.parametrize("target", ["systemd", "compose"])
def test_an_edit_to_a_handler_is_named_and_so_is_keeping_the_old_one(srrw, target):
    def edit(value):
        Path("tally.py").write_text(f"def visit(call):\n    return b'{value}'\n")
        Path("first").write_text(value)

    edit("1")
    own = {"payload": {"handler": "tally:visit"}, "tokens": {"payload_file": "first"}}
    deploy(srrw, scenario := write(**SMALL | own), "--target", target)
    edit("22")
    kept = srrw("deploy", "--json")
    assert (kept.json["changes"], "keeps 'tally.py' as deployed" in kept.err) == ([], True)
    assert deploy(srrw, scenario)["changes"] == ["your code: 'tally.py'", "the first payload"]


@pytest.mark.parametrize(("on_a", "cut_off"), [([0, 3], "'4'"), ([0, 1], None)])
def test_a_host_whose_loss_splits_the_graph_is_named(srrw, on_a, cut_off):
    hosts = f"A = {{address = '10.0.0.1', nodes = {on_a}}}\nb = {{nodes = 'rest'}}"
    Path("hosts.toml").write_text(f'brokers = "per-host"\n[hosts]\n{hosts}')
    ring = {"graph": {"generator": "cycle", "n": 5}, "traps": {"2": 0.1}}
    result = srrw("deploy", write(**SMALL | ring), "--hosts=hosts.toml")
    said = " ".join((result.out + result.err).split())
    assert (
        "falls apart" in said,
        f"'A', the graph falls apart and cuts off {cut_off}" in said,
    ) == (bool(cut_off),) * 2
    (folder,) = Path("deployment/hosts").glob("a_*")
    assert f"'{folder.name}', for 'A'" in said
