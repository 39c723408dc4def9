import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from packaging.requirements import Requirement

from node_daemon import cli
from srrw.deployment.hosts import plain_word
from tests.support.scenarios import write
from tests.support.tools import require

TRIANGLE = {
    "graph": {"edges": [[1, 2], [2, 3], [3, 1]]},
    "traps": {"3": 0.2},
    "policy": {"fork_age": 2},
}
HOSTS = '[hosts.a]\nnodes = [1, 2]\n[hosts.b.local]\nnodes = "rest"\n'


def deploy(srrw, *options, hosts=HOSTS, **tables):
    Path("hosts.toml").write_text(hosts)
    return srrw(
        "deploy", write(**TRIANGLE | tables), "--hosts", "hosts.toml", "--out", "out", *options
    )


def contents(folder="out"):
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


@pytest.mark.parametrize("target", ["systemd", "compose"])
def test_each_key_is_private_and_only_where_it_is_needed(srrw, target):
    result = deploy(srrw, "--target", target)
    assert result.code == 0
    assert {path.name for path in Path("out/hosts/a").rglob("*.key")} == {
        "node-1.key",
        "node-2.key",
    }
    assert {path.name for path in Path("out/hosts/b.local").rglob("*.json")} == {"node-3.json"}
    secret = {name: content for name, content in contents().items() if b"PRIVATE KEY-" in content}
    assert {stat.S_IMODE(Path("out", name).stat().st_mode) for name in secret} == {0o600}
    assert [name for name in secret if secret[name] == secret["authority/authority.key"]] == [
        "authority/authority.key"
    ]
    assert "PRIVATE" not in result.out + result.err


def test_a_nodes_bundle_needs_three_packages_and_no_srrw(srrw):
    deploy(srrw)
    needs = Path("out/hosts/a/requirements.txt").read_text().split()
    assert [Requirement(line).name for line in needs] == ["aiomqtt", "msgspec", "paho-mqtt"]
    assert sorted(path.name for path in Path("out/hosts/a/code").iterdir()) == [
        "controller_policies",
        "node_daemon",
    ]
    code = "import node_daemon.cli; print(node_daemon.cli.__file__)"
    assert "out/hosts/a/code" in subprocess.check_output(
        [sys.executable, "-B", "-c", code], cwd="out/hosts/a/code", text=True
    )


def test_deploying_again_keeps_identities_and_the_users_files(srrw):
    deploy(srrw)
    before = contents()
    deploy(srrw)
    assert contents() == before
    Path("out/hosts/a/notes.txt").write_text("mine")
    assert deploy(srrw, graph={"edges": [[1, 2], [2, 4]]}, traps={"4": 0.1}).code == 0
    after = contents()
    for name in (
        "hosts/a/config/node-1.key",
        "hosts/a/config/node-1.pem",
        "broker/config/broker.pem",
        "monitor/config/network.json",
    ):
        assert after[name] == before[name]
    assert after["hosts/a/notes.txt"] == b"mine"
    assert "hosts/b.local/config/node-3.key" not in after
    assert b"node-3" not in after["broker/config/access.rules"]


def test_deploying_overwrites_neither_an_edit_nor_a_foreign_folder(srrw):
    deploy(srrw)
    Path("out/hosts/a/srrw-node.service").write_text("edited")
    before = contents()
    result = deploy(srrw)
    assert (result.code, "has been edited" in result.err, contents()) == (2, True, before)
    Path("out/deployment.json").unlink()
    assert "exists already" in deploy(srrw).err


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ("[hosts.a]\nnodes = [1, 2]", "no host has the nodes '3'"),
        (
            "[hosts.a]\nnodes = [1, 2]\n[hosts.b]\nnodes = ['2', 3]",
            "hosts.b: node '2' is on 'a' already",
        ),
        ("[hosts.a]\nnodes = [1, 2, 3, 9]", "the graph has no node '9'"),
        ("[hosts.a]\nnode = [1]", "Did you mean 'nodes'?"),
        ("broker = 'hub'\n" + HOSTS, "there is no host 'hub'"),
        ("[hosts.'my pi']\nnodes = 'rest'", "Give the host an address"),
        ("[hosts.a]\nnodes = 'rest'\naddress = '{{ evil }}'", "not a DNS name or an IP address"),
        ("", "is empty"),
    ],
)
def test_a_bad_hosts_file_is_refused_and_nothing_is_written(srrw, hosts, message):
    result = deploy(srrw, hosts=hosts)
    assert (result.code, Path("out").exists()) == (2, False)
    assert message in result.err


def test_a_scenarios_faults_are_refused_not_skipped(srrw):
    assert "srrw inject" in deploy(srrw, faults=[{"at": 1, "kind": "shock", "to": 0}]).err


@pytest.mark.parametrize("target", ["systemd", "compose"])
def test_names_stay_text(srrw, target):
    evil = ["../../EVIL", "$(EVIL) %h\nuser monitor", "{{ EVIL }}: #", "${EVIL}/+"]
    hosts = "".join(
        f"[hosts.{json.dumps(name)}]\naddress = 'pi{n}'\nnodes = 'rest'\n"
        for n, name in enumerate(evil)
    )
    edges = [[evil[0], name] for name in evil[1:]]
    assert (
        deploy(
            srrw, "--target", target, hosts=hosts, graph={"edges": edges}, traps={evil[1]: 0.1}
        ).code
        == 0
    )
    assert sorted(path.name for path in Path().iterdir()) == ["hosts.toml", "out", "scenario.toml"]
    for name, content in contents().items():
        assert "EVIL" not in name
        assert b"EVIL" not in content or name.endswith((".json", "scenario.toml", "access.rules"))
    rules = Path("out/broker/config/access.rules").read_text().splitlines()
    assert rules.count("user monitor") == 1
    assert all(
        len(line.split()) == 3 and "#" not in line for line in rules if line.startswith("topic")
    )


@given(st.lists(st.text(min_size=1), min_size=2, max_size=2, unique=True))
def test_plain_words_are_short_and_distinct_even_where_case_is_ignored(names):
    first, second = map(plain_word, names)
    assert first.lower() != second.lower()
    assert len(first) < 50
    assert first[0].isalnum()
    assert not set(first) - set("abcdefghijklmnopqrstuvwxyz0123456789._-")


def test_compose_can_give_each_node_a_container(srrw):
    srrw(
        "deploy",
        write(**TRIANGLE),
        "--target",
        "compose",
        "--nodes-per-container",
        1,
        "--out",
        "out",
    )
    services = yaml.safe_load(Path("out/compose.yaml").read_text())["services"]
    assert list(services) == ["broker", "monitor", "nodes-1", "nodes-2", "nodes-3"]
    assert all(
        service["healthcheck"] and not service["user"].startswith("0:")
        for service in services.values()
    )
    assert all(
        port.startswith("127.0.0.1:")
        for service in services.values()
        for port in service.get("ports", [])
    )


def test_with_the_users_broker_no_secret_is_made_or_copied(srrw):
    Path("password").write_text("hunter2")
    options = [
        "--broker",
        "mqtts://a:1",
        "--broker",
        "mqtts://b:2",
        "--username",
        "me",
        "--password-file",
        "password",
    ]
    assert deploy(srrw, *options, "--topic-prefix", "lab/walks").code == 0
    assert not any(
        b"hunter2" in content or name.endswith(".key") for name, content in contents().items()
    )
    access = json.loads(Path("out/hosts/a/config/node-1.json").read_text())["broker"]
    assert (access["urls"], access["topic_prefix"]) == (["mqtts://a:1", "mqtts://b:2"], "lab/walks")


@pytest.mark.parametrize(
    ("target", "command"),
    [
        (
            "systemd",
            "ansible-playbook --syntax-check -i out/ansible/inventory.yml out/ansible/playbook.yml",
        ),
        ("systemd", "shellcheck out/hosts/a/install.sh out/broker/install.sh"),
        ("compose", "docker-compose -f out/compose.yaml config --quiet"),
    ],
    ids=["ansible", "shellcheck", "compose"],
)
def test_the_real_tools_accept_the_files(srrw, target, command):
    require(shutil.which(command.split()[0]), command.split()[0])
    deploy(srrw, "--target", target)
    done = subprocess.run(
        command.split(), stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_files_that_macos_adds_to_an_archive_are_ignored(srrw):
    Path("mine").mkdir()
    Path("mine/__init__.py").write_text("def work(call):\n    return b''")
    deploy(srrw, payload={"handler": "mine:work"})
    deploy(srrw, "--rotate=1", payload={"handler": "mine:work"})
    before = contents()
    for path in [*Path("out").rglob("*"), Path("mine/__init__.py")]:
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7Mac OS X")
    assert [one.rules.name for one in cli._read(Path("out/hosts/a/config"))] == ["1", "2"]
    assert deploy(srrw, payload={"handler": "mine:work"}).code == 0
    assert contents()["deployment.json"] == before["deployment.json"]


def test_a_service_gets_the_files_of_the_users_login_wherever_they_are(srrw):
    login = ["--broker=mqtts://a", "--username=me", "--password-file=/home/me/5% $x"]
    deploy(srrw, *login, "--target=compose")
    services = yaml.safe_load(Path("out/compose.yaml").read_text())["services"].values()
    assert {service["volumes"][-1]["target"] for service in services} == {"/home/me/5% $$x"}
    require(shutil.which("docker-compose"), "docker-compose")
    assert b"/home/me/5%" in subprocess.check_output(
        ["docker-compose", "config"], cwd="out", env=os.environ | {"COMPOSE_FILE": "compose.yaml"}
    )
    deploy(srrw, "--target=systemd")
    for unit in map(Path.read_text, Path("out").rglob("*.service")):
        assert "\nLoadCredential=password_file:/home/me/5%% $x\n" in unit
        assert " --password-file ${CREDENTIALS_DIRECTORY}/password_file\n" in unit
    assert deploy(srrw, "--password-file=a\nExecStart=b").code == 2
