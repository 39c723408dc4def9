"""`srrw history`."""

from pathlib import Path
from typing import Annotated

import typer

from srrw.cli import options, output


def history(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    from_step: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Where the replay starts; a long one is cut."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write every token's life to tokens.csv, and a replay of the run to replay.html.

    A simulated run is simulated again, which imports the folder's policy if that is your own.
    """
    from srrw.engines.simulator import history as histories
    from srrw.results.runlog.folder import examine
    from srrw.views.live.replay import Replay
    from srrw.views.report.page import write_report
    from srrw.views.report.terminal import fact

    with output.reading_log() as reading:
        results = examine(folder, progress=reading)
    model = histories.stored_model(folder)
    histories.load_policy(results, model)
    replay = Replay(folder, results, model, from_step)
    with output.progress(results.summary.steps) as progress:
        found = histories.history_of(
            folder, results, model, replay.trails, lambda step: progress(step, None)
        )
    files = {"tokens": found.write(folder), "replay": replay.write(found)}
    files["report"] = write_report(folder, results, history=found)
    paths, notes = (
        {key: path and str(path) for key, path in files.items()},
        found.notes + replay.notes,
    )
    if as_json:
        output.print_json({"count": len(found.lives), "notes": notes, **paths})
        return
    lines = [fact("tokens", f"{len(found.lives):,}"), *(fact("note", note) for note in notes)]
    output.say([*output.hanging(lines), *(f"wrote {path}" for path in paths.values() if path)])
