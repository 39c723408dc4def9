"""The Compose project's images, built by buildah and run as its file says."""

import contextlib
import json
import secrets
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.scenarios import write
from tests.support.shell import sh
from tests.support.tools import wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(1800)]


def wait_until_healthy(podman, name, health):
    """Wait as long as a container engine would before it calls the service unhealthy."""
    start_s, interval_s = (int(health[key].rstrip("s")) for key in ("start_period", "interval"))
    check = [*podman, "exec", name, *health["test"][1:]]
    wait_for(
        lambda: subprocess.run(check, capture_output=True, check=False).returncode == 0,
        start_s + health["retries"] * interval_s,
    )


def test_a_small_network_runs_from_the_images(installed, debian, tmp_path):
    scenario = write(timing={"slot_ms": 50}, tokens={"initial": 30})
    sh(
        installed,
        "deploy",
        scenario,
        "--target",
        "compose",
        "--nodes-per-container",
        26,
        "--out",
        "out",
    )
    services = yaml.safe_load(Path("out/compose.yaml").read_text())["services"]
    storage = ["--root", tmp_path / "storage", "--runroot", f"/run/srrw-{secrets.token_hex(3)}"]
    buildah = ("buildah", *storage)
    podman = (
        "podman",
        *storage,
        "--cgroup-manager=cgroupfs",
        "--events-backend=file",
        "--runtime=runc",
    )

    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, storage[3], ignore_errors=True)
        stack.callback(subprocess.run, [*podman, "rmi", "--all", "--force"], check=False)
        base = sh(*buildah, "from", "scratch").strip()
        sh(*buildah, "add", base, debian, "/")
        sh(*buildah, "commit", "--rm", base, "localhost/base")
        for role in ("broker", "monitor", "node"):
            options = (
                "--layers",
                "--isolation=chroot",
                "--build-arg=BASE=localhost/base",
                f"--target={role}",
            )
            sh(*buildah, "build", *options, "--tag", f"localhost/{role}", "out/build")
        assert (
            sh(*podman, "inspect", "--format={{.Config.User}}", "localhost/node").strip()
            == "10001:10001"
        )
        print(sh(*podman, "images"))

        # One private network namespace stands in for Compose's network.
        namespace = f"srrw{secrets.token_hex(3)}"
        sh("ip", "netns", "add", namespace)
        stack.callback(sh, "ip", "netns", "delete", namespace)
        sh("ip", "-n", namespace, "link", "set", "lo", "up")
        stack.callback(sh, *podman, "rm", "--all", "--force", "--time=0")
        # The first nodes lose tokens until the last are up, so the monitor starts after those.
        for name, service in sorted(services.items(), key=lambda one: one[0] == "monitor"):
            options = [
                f"--network=ns:/run/netns/{namespace}",
                "--add-host=broker:127.0.0.1",
            ]
            options += [
                f"--user={service['user']}",
                "--read-only",
                "--cap-drop=ALL",
                f"--tmpfs={service['tmpfs'][0]}",
            ]
            options += [f"--volume={tmp_path / 'out'}/{volume}" for volume in service["volumes"]]
            options += ["--ulimit=nofile=4096", "--ulimit=nproc=4096"]
            image = f"localhost/{service['build']['target']}"
            sh(
                *podman,
                "run",
                "--detach",
                "--name",
                name,
                *options,
                image,
                *service.get("command", []),
            )
            wait_until_healthy(podman, name, service["healthcheck"])
        (log,) = Path("out/runs").glob("*/events.jsonl")
        wait_for(lambda: log.read_bytes().count(b'"mark"') > 600, 120)
        sh(*podman, "stop", "--time=120", "monitor")
        summary = json.loads(log.with_name("summary.json").read_text())

        sh(*podman, "start", "monitor")
        wait_until_healthy(podman, "monitor", services["monitor"]["healthcheck"])
        said = subprocess.check_output([*podman, "logs", "monitor"], stderr=subprocess.STDOUT)
    assert len(list(Path("out/state").glob("*/*.state"))) == 50  # The traps have nothing to save.
    assert (said.count(b"listening to run"), said.count(b"compiling the simulator")) == (2, 0)
    assert (summary["verdict"], summary["missing_nodes"]) == ("held", []), summary["reasons"]
