"""From a command's arguments to a running network and its scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, scenarios

if TYPE_CHECKING:
    from srrw.runlog.network import Network
    from srrw.scenario.model import Model

Target = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="The folder of a run that is going, a deployment, "
        "or a scenario with --broker and --run.",
    ),
]


def find_network(
    target: str, broker: options.BrokerOptions, steps: int | None = None, role: str = "operator"
) -> tuple["Model", "Network"]:
    from srrw.runlog.network import NETWORK_NAME, Network, read_network

    changes = {"steps": steps}
    folder = Path(target)
    for inner in ("config", role, f"{role}/config"):  # A bundle, or a whole deployment.
        if (folder / inner / NETWORK_NAME).is_file():
            folder /= inner
            break
    if broker["urls"] and not (folder / NETWORK_NAME).is_file():
        return deployable_model(target, changes), Network(
            broker=options.broker_access(None, broker)
        )
    stored = read_network(folder)
    network = Network(
        broker=options.broker_access(stored.broker, broker), supervised=stored.supervised
    )
    return scenarios.load_model(str(folder), changes), network


def deployable_model(scenario: str, changes: scenarios.Changes) -> "Model":
    from srrw.deployment.deploying import free_running

    settings = ["timing.mode=free", *(changes.get("settings") or [])]
    return free_running(scenarios.load_model(scenario, changes | {"settings": settings}))
