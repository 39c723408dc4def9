"""The population against its corridor, in characters."""

from srrw.results.analysis.downsampling import DownsampledPath

ROWS = 12
_UNICODE, _ASCII = tuple("█┄┤│└─"), tuple("#-+|+-")


def plot(
    path: DownsampledPath, corridor: tuple[int, int] | None, width: int, *, ascii_only: bool
) -> list[str]:
    """Return the plot's lines. A column covers its steps' range, and dashes mark the corridor."""
    block, dash, tick, wall, corner, floor = _ASCII if ascii_only else _UNICODE
    edges = corridor or ()
    top = max(1, *edges, *(column.highest for column in path.columns if column))
    rows = min(ROWS, top + 1)
    margin = len(str(top))
    columns = path.regrouped(max(10, width - margin - 2))

    def row_of(population: int) -> int:
        return round(population / top * (rows - 1))

    labels = {row_of(value): value for value in (0, top, *edges)}
    lines = []
    for row in reversed(range(rows)):
        empty = dash if any(row_of(edge) == row for edge in edges) else " "
        cells = (
            "?" if not column and row == 0
            else block if column and row_of(column.lowest) <= row <= row_of(column.highest)
            else empty
            for column in columns
        )  # fmt: skip
        axis = f"{labels[row]:>{margin}} {tick}" if row in labels else f"{'':>{margin}} {wall}"
        lines.append((axis + "".join(cells)).rstrip())
    first, last = f"step {path.first_step:,}", f"{path.first_step + path.steps - 1:,}"
    lines.append(f"{'':>{margin}} {corner}{floor * len(columns)}")
    lines.append(f"{'':>{margin}}  {first} {last:>{max(0, len(columns) - len(first) - 1)}}")
    return lines
