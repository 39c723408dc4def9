"""From a command's arguments to a running network and its scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from srrw.cli import options, output, scenarios
from srrw.errors import InputError

if TYPE_CHECKING:
    from srrw.deployment.tree import Manifest
    from srrw.model.scenario.model import Model
    from srrw.results.runlog.network import Network

CorridorKeys = dict[str, float] | None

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
    from srrw.results.runlog.network import NETWORK_NAME, Network

    changes, folder = {"steps": steps}, folder_of(target, role)
    if broker["urls"] and not (folder / NETWORK_NAME).is_file():
        network = Network(broker=options.broker_access(None, broker))
        return _with_known_corridor(deployable_model(target, changes)), network
    network = network_in(folder, broker)
    return _with_known_corridor(scenarios.load_model(str(folder), changes)), network


def folder_of(target: str, role: str) -> Path:
    """Return the folder with a role's config, within a bundle or a whole deployment."""
    from srrw.results.runlog.network import NETWORK_NAME

    inner = (Path(target, name) for name in ("config", role, f"{role}/config"))
    return next((one for one in inner if (one / NETWORK_NAME).is_file()), Path(target))


def network_in(folder: Path, broker: options.BrokerOptions) -> "Network":
    from msgspec.structs import replace

    from srrw.results.runlog.network import read_network

    stored = read_network(folder)
    return replace(stored, broker=options.broker_access(stored.broker, broker))


def _with_known_corridor(model: "Model") -> "Model":
    """Return the model, or refuse it if its policy is the user's and it gives no corridor.

    Watching a network must not run a user's code, and measuring a corridor would.
    """
    from controller_policies import Custom

    if isinstance(model.common_policy, Custom) and model.scenario.corridor.levels is None:
        raise InputError(
            f"{model.name}: corridor: this command does not run your policy, so it cannot measure "
            "one. Give the deployment's folder, or corridor.low and corridor.high."
        )
    return model


def deployable_model(scenario: str, changes: scenarios.Changes) -> "Model":
    from srrw.deployment.deploying import free_running

    settings = ["timing.mode=free", *(changes.get("settings") or [])]
    return free_running(scenarios.load_model(scenario, changes | {"settings": settings}))


def deployed_model(
    folder: Path, earlier: "Manifest", changes: scenarios.Changes
) -> tuple["Model", CorridorKeys]:
    """Return the deployed scenario with these changes, and the keys behind its corridor.

    Its corridor is stored as numbers. If they were derived, a change derives them anew.
    """
    from srrw.deployment.deploying import free_running
    from srrw.model.scenario.files import Source

    if not any(value is not None for value in changes.values()):
        return deployable_model(str(folder / "operator"), {}), earlier.corridor_from
    source = Source.read(str(folder / "operator"))
    table = source.document.setdefault("corridor", {})
    if earlier.corridor_from is not None:
        kept = {key: value for key, value in table.items() if key not in ("low", "high")}
        source.document["corridor"] = kept | earlier.corridor_from
    model = free_running(scenarios.with_changes(source, changes).model())
    if model.scenario.corridor.levels == (table.get("low"), table.get("high")):
        output.note(f"note: the corridor stays {[table['low'], table['high']]}.")
    return model, corridor_keys(model)


def corridor_keys(model: "Model") -> CorridorKeys:
    corridor = model.scenario.corridor
    keys = ("viability_margin", "safety_margin", "coverage")
    return (
        None if corridor.levels else {key: one for key in keys if (one := getattr(corridor, key))}
    )
