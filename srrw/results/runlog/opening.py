"""Opening a run folder: all that is needed to run it again, and the header of its log."""

import contextlib
import functools
import platform
import sys
from importlib import metadata
from pathlib import Path

from node_daemon import __version__
from srrw.errors import InputError
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.plan.run_spec import RunSpec
from srrw.model.scenario.code.user_code import policy_digest, source_files
from srrw.model.scenario.files import to_toml
from srrw.results.runlog.dates import now
from srrw.results.runlog.folder import SCENARIO, make_folder
from srrw.results.runlog.log import LOG_NAME, EventLog
from srrw.results.runlog.records import VERSION, Engine, Header

_LIBRARIES = ("numpy", "scipy", "networkx", "numba")


def header_of(spec: RunSpec, engine: Engine, runs: int = 1) -> Header:
    software = {"srrw": __version__, "python": platform.python_version(), **_library_versions()}
    command = [Path(sys.argv[0]).name.replace("__main__.py", "srrw"), *sys.argv[1:]]
    date = None if engine == "simulator" else now()
    return Header(VERSION, engine, spec, software, command, runs, date=date)


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


def open_run(
    folder: Path | None, certified: CertifiedScenario, engine: Engine, runs: int = 1
) -> Path:
    """Make a run folder with the scenario, the user's files and the log's header, and return it.

    If this fails, it takes back what it wrote, so that the folder can be given again.
    """
    files = {SCENARIO: to_toml(certified.resolved_scenario()).encode(), LOG_NAME: b""}
    files |= source_files(certified.model, installed_too=False) | certified.payload_files
    folder = make_folder(folder, certified.model.name)
    try:
        with contextlib.ExitStack() as undo:
            for name, content in files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                # Exclusive, so that of two runs that race for an empty folder only one gets it.
                with (folder / name).open("xb") as file:
                    undo.callback((folder / name).unlink)
                    file.write(content)
            with EventLog(folder) as log:
                header = header_of(certified.spec, engine, runs)
                header.policy_code = policy_digest(certified.model)
                log.write(header)
            undo.pop_all()
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Give another --out."
        ) from None
    return folder
