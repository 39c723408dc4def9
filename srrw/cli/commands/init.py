"""`srrw init`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("scenario.toml"),
    schema: Annotated[
        bool, typer.Option("--schema", help="Also write a JSON Schema beside it, for editors.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented scenario to start from."""
    from srrw.model.scenario.starter import STARTER, json_schema
    from srrw.results.runlog.folder import as_json as encode

    files = {file: STARTER.encode()}
    if schema:
        files = {file: b"#:schema scenario.schema.json\n" + files[file]}
        files[file.with_name("scenario.schema.json")] = encode(json_schema())
    for path in files:
        options.refuse_if_there(path)
    for path, content in files.items():
        path.write_bytes(content)
    if as_json:
        output.print_json({"files": list(map(str, files))})
    else:
        output.say(f"wrote {path}" for path in files)
