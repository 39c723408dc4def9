"""Telling a matrix and lists of neighbours from a list of edges."""

from msgspec.structs import replace

from srrw.errors import InputError
from srrw.model.graphs.draft import Draft
from srrw.model.graphs.options import Format, ReadOptions
from srrw.model.graphs.tables.counts import take_counts
from srrw.model.graphs.tables.edge_list import from_edge_list
from srrw.model.graphs.tables.headers import names_ends, skip_title, take_header
from srrw.model.graphs.tables.matrix import from_matrix
from srrw.model.graphs.tables.neighbours import from_neighbours, number_rows_of_metis
from srrw.model.graphs.tables.table import CellTable

LAYOUTS = ("edges", "neighbours", "matrix")


def from_table(table: CellTable, options: ReadOptions) -> tuple[Draft, Format]:
    given = options.format if options.format in LAYOUTS else None
    given = given or ("edges" if options.columns or options.time_columns else None)
    if table.by_spaces and any(map(_is_connection, table.sample.cells)):
        if not all(map(_is_connection, table.sample.cells)):
            table.notes.append("skipped the rows that are no CONN events")
        table.keep_rows(_is_connection)
        given, options = "edges", replace(options, columns=options.columns or (3, 4))
    if given != "neighbours":
        skip_title(table)
    if not table.sample.cells:
        return Draft(options), "edges"
    if table.titles:
        return from_edge_list(table, table.titles, None, options), "edges"
    table.drop_empty_columns()
    counts = take_counts(table) if options.header is None else None
    if counts and given in (None, "neighbours") and number_rows_of_metis(table, counts):
        given = "neighbours"
    first = table.sample.cells[0]
    # The nodes of a matrix may be letters, with i and j among them.
    has_ends = names_ends(table.sample.cells) and (len(first) < 9 or max(map(len, first[1:])) > 1)
    if given == "matrix" or not (given or has_ends):
        if draft := from_matrix(table, options):
            return draft, "matrix"
        if given:
            raise InputError("it holds no matrix. Leave graph.format out.")
    may_be_lists = not (given or options.weight or options.link_columns) and (
        not has_ends or len(table.sample.cells[0]) == 2
    )
    if (given == "neighbours" or may_be_lists) and (
        draft := from_neighbours(table, counts, options, is_forced=given == "neighbours")
    ):
        return draft, "neighbours"
    header = take_header(table, options.header)
    _refuse_matrix_with_names_inside(table, header, options)
    return from_edge_list(table, header, counts, options), "edges"


def _is_connection(row: list[str], line: int = 0) -> bool:
    """Say whether a row is a link's event in a trace of the ONE simulator, among its messages."""
    return len(row) > 4 and row[1] == "CONN" and row[4] in ("up", "down")


def _refuse_matrix_with_names_inside(
    table: CellTable, header: list[str] | None, options: ReadOptions
) -> None:
    if not header or len(header) <= 3 or options.columns or len(table.sample.cells) > len(header):
        return
    if any(
        {*table.sample.column(at)} <= {*header}
        for at in range(min(len(header), 100))
        if len({*table.sample.column(at)}) > 2
    ):
        raise InputError(
            f"line {table.sample.lines[0]}: this looks like a matrix. Give it its names in the "
            "first column, and a number in every other cell."
        )
