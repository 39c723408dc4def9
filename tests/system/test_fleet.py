"""Operating against what only root can set up: a full disk, AppArmor's parser and RabbitMQ."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from broker_config.local import free_port
from tests.support.brokers import deployed_broker, is_listening
from tests.support.fleets import SMALL, deploy, host, monitoring, status_when
from tests.support.processes import line_with, outcome
from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import require, wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(400)]


def test_a_first_start_on_a_full_disk_goes_on_and_is_resumed(srrw):
    deploy(srrw, corridor={})
    with contextlib.ExitStack() as stack:
        Path("run").mkdir()
        sh("mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", "run")
        stack.callback(sh, "umount", "run")
        # Held open but deleted, so that the folder is both empty and full.
        stack.enter_context(Path("run/filler").open("wb", buffering=0)).write(bytes(4096))
        Path("run/filler").unlink()
        for process in (deployed_broker("deployment"), host("a"), host("b")):
            stack.enter_context(process)
        with monitoring() as monitor:
            line_with(monitor.stderr, "No space left on device")
            wait_for(lambda: monitor.seen()["srrw_visits_total"] > 1000)
            sh("mount", "-o", "remount,size=64m", "run")
            line_with(monitor.stderr, "the log goes on")
        with monitoring() as monitor:
            wait_for(lambda: monitor.seen()["srrw_population"] > 0)
            monitor.terminate()
            summary = outcome(monitor)
        assert srrw("check", "run", "--json").json == summary
    assert (summary["unlogged"][0][0], summary["token_steps"] > 1000) == (0, True)


def test_the_broker_is_allowed_its_files_where_apparmor_confines_it(srrw):
    """In a private copy of /etc. The profile stands in for Ubuntu's, and the parser is real."""
    require(shutil.which("apparmor_parser"), "apparmor_parser")
    deploy(srrw)
    profile = "profile mosquitto /usr/sbin/mosquitto {\n  include if exists <local/mosquitto>\n}\n"
    Path("profile").write_text(profile)
    script = """
        cp -a /etc etc && mount --bind etc /etc
        for folder in /opt /run /sys/kernel/security; do mount -t tmpfs tmpfs $folder; done
        cp profile /etc/apparmor.d/mosquitto
        rules() { apparmor_parser --preprocess /etc/apparmor.d/mosquitto; }
        deployment/broker/install.sh && deployment/broker/install.sh
        apparmor_parser --skip-kernel-load --skip-cache /etc/apparmor.d/mosquitto
        rules && deployment/broker/install.sh --uninstall && rules
    """
    installed, removed = sh("unshare", "--mount", "sh", "-ec", script).split("srrw-broker: removed")
    assert "srrw-broker: unchanged" in installed
    assert (installed.count("/etc/srrw/broker/** r,"), "srrw" in removed) == (1, False)


@contextlib.contextmanager
def rabbitmq(port):
    """It listens on loopback only, and keeps everything in the test's folder."""
    # Debian's command on the PATH is a wrapper that changes the user and the folders.
    folders = os.pathsep.join([os.environ.get("SRRW_RABBITMQ", ""), "/usr/lib/rabbitmq/bin"])
    program = require(shutil.which("rabbitmq-server", path=folders), "rabbitmq-server")
    folder, mapper_port = Path("rabbit").absolute(), free_port()
    folder.mkdir()
    (folder / "plugins").write_text("[rabbitmq_mqtt].")
    (folder / "rabbit.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
        "distribution.listener.interface = 127.0.0.1\n"
    )
    settings = {
        "NODENAME": "srrw@localhost",
        "DIST_PORT": free_port(),
        "CONFIG_FILE": folder / "rabbit.conf",
        "ENABLED_PLUGINS_FILE": folder / "plugins",
        "MNESIA_BASE": folder,
        "LOG_BASE": folder,
    }
    path = os.pathsep.join([str(Path(program).parent), os.environ["PATH"]])
    environment = {f"RABBITMQ_{key}": str(value) for key, value in settings.items()}
    environment |= {"HOME": str(folder), "PATH": path, "ERL_EPMD_PORT": str(mapper_port)}
    with contextlib.ExitStack() as stack:
        for command, listens_on in (
            (["epmd", "-address", "127.0.0.1"], mapper_port),
            ([program], port),
        ):
            process = subprocess.Popen(command, env=environment, start_new_session=True)
            stack.enter_context(process)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
            wait_for(lambda listens_on=listens_on: is_listening(listens_on), 120)
        yield


def test_on_rabbitmq_the_nodes_are_found_and_obey(srrw):
    port = free_port()
    deploy(srrw, f"--broker=mqtt://127.0.0.1:{port}", "--allow-faults", timing={"slot_ms": 100})
    with rabbitmq(port), host("a"), host("b"), monitoring() as monitor:
        status = status_when(srrw, lambda status: status["ok"])
        wait_for(lambda: monitor.seen()["srrw_population"] > 0)
        assert srrw("inject", "deployment", "shock", "to=60").code == 0
        wait_for(lambda: monitor.seen()["srrw_inserted_total"] > 20)
    assert {node["rules"] for node in status["nodes"]} == {"current"}


def test_the_playbook_checks_installs_and_goes_on_past_a_host_that_is_away(srrw):
    """In a private copy of /etc, and with an ssh that always fails."""
    require(shutil.which("ansible-playbook"), "ansible-playbook")
    Path("hosts.toml").write_text("[hosts.away]\nnodes = [0]\n[hosts.localhost]\nnodes = 'rest'")
    srrw("deploy", write(**SMALL), "--hosts=hosts.toml", "--broker=mqtt://127.0.0.1:1")
    Path("ssh").write_text("#!/bin/sh\nexit 255\n")
    Path("ssh").chmod(0o755)
    script = """
        cp -a /etc etc && mount --bind etc /etc
        for folder in /opt /run; do mount -t tmpfs tmpfs $folder; done
        export ANSIBLE_SSH_EXECUTABLE=$PWD/ssh LC_ALL=C.UTF-8
        play() {
            ansible-playbook -i deployment/ansible/inventory.yml deployment/ansible/playbook.yml \\
                -e ansible_become=false "$@" </dev/null | grep ' : ok='
            echo "installed: $(ls /opt)"
        }
        play --check; play; play --check --limit localhost; play --limit localhost
    """
    said = sh("unshare", "--mount", "sh", "-ec", script)
    assert re.findall(r"installed: (.*)", said) == ["", "srrw", "srrw", "srrw"]
    assert re.findall(r"localhost .*changed=(\d).*failed=0", said) == ["1", "1", "0", "0"]
    assert re.findall(r"away .*failed=(\d)", said) == ["1", "1"]
