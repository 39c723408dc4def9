"""A conducted run, added up as the reference simulator adds up its own."""

from srrw.engines.simulator import conducted as conducting
from srrw.results.ledger.steps import NodeCounts


def conducted(model, spec, run=0):
    """The totals of each step, the nodes' counts, and the number of duplicates."""
    steps, counts, duplicates = [], NodeCounts(), 0
    for record, totals in conducting.conducted(model, spec, run):
        moves = (move for visit in record.visits for move in visit.moves)
        duplicates += sum(one.duplicates for one in moves if one.dropped_by is None)
        counts.add(record.visits, record.created)
        steps.append(totals)
    return steps, counts, duplicates
