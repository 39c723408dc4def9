"""The entry point: it registers the commands, and turns failures into messages and exit codes."""

import atexit
import contextlib
import gc
import io
import logging
import sys
import traceback
from collections.abc import Iterator
from typing import Annotated, NoReturn

import typer

from broker_config.files import DamagedError
from node_daemon import __version__
from node_daemon.errors import BrokerError, ConfigError, PolicyError, unexpected_text
from srrw.cli import output
from srrw.cli.commands import (
    certify,
    check,
    conform,
    design,
    graph,
    history,
    init,
    report,
    reproduce,
    run,
    simulate,
    stress,
    sweep,
)
from srrw.cli.commands.fleet import apply, deploy, get, inject, monitor, put, status, watch
from srrw.errors import NO_ROOM, InputError, RunError, UnexpectedError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


@contextlib.contextmanager
def _explaining_failures(unexpected: type[BaseException]) -> Iterator[None]:
    """Turn a failure into a message and an exit code, never 1, which scripts read as a verdict."""
    try:
        yield
    except (typer.Exit, KeyboardInterrupt):
        raise
    except (InputError, ConfigError, DamagedError) as error:
        _fail(str(error), 2)
    except UnexpectedError as error:
        _fail(str(error), 3, error.__cause__)
    except (RunError, BrokerError, PolicyError) as error:
        _fail(str(error), 3)
    except MemoryError:
        _fail("it ran out of memory. Allow it more, or use a smaller graph or fewer tokens.", 3)
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        fix = ". Make room, and try again." if error.errno in NO_ROOM else ""
        _fail(f"{error.strerror or error}{where}{fix}", 3)
    except unexpected as error:
        _fail(unexpected_text(error), 3, error)


def _fail(message: str, exit_code: int, cause: BaseException | None = None) -> NoReturn:
    if cause is not None:
        output.note("".join(traceback.format_exception(cause)).rstrip())
    output.note(f"error: {message}")
    output.end_with_error(message)
    sys.exit(exit_code)


for command in (
    run.run,
    simulate.simulate,
    certify.certify,
    design.design,
    stress.stress,
    conform.conform,
    graph.graph,
    init.init,
    check.check,
    report.report,
    history.history,
    sweep.sweep,
    reproduce.reproduce,
    deploy.deploy,
    apply.apply,
    monitor.monitor,
    status.status,
    watch.watch,
    inject.inject,
    put.put,
    get.get,
):
    # Inside typer, which would turn an EOFError or a closed pipe into the exit code 1.
    app.command()(_explaining_failures(BaseException)(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"srrw {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Emulate, certify and deploy self-regulating random walks. Try `srrw run`."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A locale need not know every name.
    # The libraries' objects are many and stay. Searching them for garbage took a tenth of a run.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("srrw").setLevel(logging.INFO)
    with _explaining_failures(Exception):
        try:
            app(prog_name="srrw")
        finally:
            output.end_json()
