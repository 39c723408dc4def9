"""The API's results that are one record each, with their views as text, tables and plots."""

from typing import TYPE_CHECKING, Any, Self

import msgspec

from srrw.api import views
from srrw.model.plan import certificate
from srrw.results.runlog.summarising import summary
from srrw.studies.design import answer
from srrw.studies.stress import search

if TYPE_CHECKING:
    from srrw.views.report.figures import Chart


class _Viewed:
    __slots__ = ()

    @classmethod
    def _of(cls, record: msgspec.Struct, **changes: Any) -> Self:
        return cls(**msgspec.structs.asdict(record) | changes)

    def to_dict(self) -> dict[str, Any]:
        """Return the keys and values that the command prints with `--json`."""
        return msgspec.json.decode(msgspec.json.encode(self), type=dict)

    def to_pandas(self) -> Any:
        """Return the result's table as a pandas DataFrame."""
        return views.data_frame(views.rows_of(self, self.to_dict()))

    def plot(self) -> "Chart":
        """Draw the result as a matplotlib figure, whose `savefig` also writes CSV."""
        return views.chart_of(self)

    def __str__(self) -> str:
        return views.text_of(self)

    def _repr_html_(self) -> str:
        return views.html_of(self)


class Certificate(_Viewed, certificate.Certificate, frozen=True, kw_only=True):
    """A certificate says whether a policy keeps its corridor, and on what evidence.

    `certified` is the answer, and `reasons` say why not. `certified_by` names the evidence:
    "margins" from the theory, and "simulation". `guarantee.in_corridor` is a lower bound on the
    share of steps inside `corridor`, and `forecast.mean` the population that the theory expects.
    `faults` says whether the scenario's faults were included.

    Its table has a row for each population, and its plot shows the margins or the measured drift.
    """


class Design(_Viewed, answer.Design, frozen=True, kw_only=True):
    """A design is the outcome of a search for a policy that keeps a wanted corridor.

    If `found`, pass `chosen.policy` on as `policy`, with `steps` and `warmup`. `reasons` say what
    it promises, or why there is none. `check` has the figures of whole runs of that scenario, and
    `left_out` names what the search did not allow for.

    Its table and its plot show `trials`: the share inside and the cost of each policy tried.
    """


class Stress(_Viewed, search.Stress, frozen=True, kw_only=True):
    """A stress result is the outcome of a search for faults that break a corridor.

    `outcome` is "found", "not_found" or "fails_without_faults". `faults` is the shrunk schedule,
    or the nearest miss, and `scenario` the text of a file that repeats it. `robust` is a find that
    also breaks most other seeds.

    Its table has a row for each fault, and its plot shows when they strike.
    """


class Summary(_Viewed, summary.Summary, frozen=True, kw_only=True):
    """A summary holds the verdict and the totals of one run, or of several together.

    `verdict` is "held", "violated" or "inconclusive", with `reasons` and `notes`. `share_inside`
    is the share of all steps after the warm-up that were inside `corridor`, and `in_corridor` that
    of the steps outside recoveries. `recoveries` has an entry for each fault or group of faults.
    Counts such as `forks`, `deaths` and `lost` are sums over the runs.

    Its table is one row, and its plot shows how often each population occurred.
    """
