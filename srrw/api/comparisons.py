"""A comparison of runs, as the API returns it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srrw.api import views
from srrw.api.runs import Run, check_axis, no_plot

if TYPE_CHECKING:
    from srrw.views.report.bands import Against
    from srrw.views.report.figures import Chart


class Comparison:
    """A comparison sets labelled runs side by side. `rows` has the pooled figures of each label."""

    def __init__(self, runs: Mapping[str, Sequence[Run]], page: Path | None) -> None:
        from srrw.views.report.comparison import Groups
        from srrw.views.report.page import write_comparison

        self._groups = Groups({label: [one._results for one in own] for label, own in runs.items()})
        self.rows = self._groups.rows()
        """One for each label."""
        if page:
            page.parent.mkdir(parents=True, exist_ok=True)
            write_comparison(self._groups, page, ("pdf", "png"))

    def to_pandas(self) -> Any:
        return views.data_frame(self.rows)

    def plot(self, name: str | None = None, *, against: "Against" = "step") -> "Chart":
        """Draw the populations, their "distribution", or the measurement of that name."""
        check_axis(against, sum(row["bytes_moved"] for row in self.rows))
        if name not in self._groups.measured_names:
            if name in (None, "population"):
                return self._groups.population()
            if name == "distribution":
                return self._groups.distribution()
            raise no_plot(name, ["distribution", *self._groups.measured_names])
        return self._groups.measurement(str(name), against)

    def __repr__(self) -> str:
        return views.text_table(self._table())

    def _repr_html_(self) -> str:
        return views.html_table(self._table()) + views.image(self.plot())

    def _table(self) -> list[Sequence[object]]:
        shares = ("share_inside", "in_corridor")
        columns = ("label", "verdict", "runs", *shares, "mean_population", "policy")
        return [columns, *([row[key] for key in columns] for row in self.rows)]
