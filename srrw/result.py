"""What the results of the Python API have in common. `api/views.py` has their tables and plots."""

from typing import TYPE_CHECKING, Any

import msgspec

if TYPE_CHECKING:
    from srrw.views.report.figures import Chart


class Result(msgspec.Struct, frozen=True):
    def to_dict(self) -> dict[str, Any]:
        """As `--json` gives it."""
        return msgspec.json.decode(msgspec.json.encode(self), type=dict)

    def to_pandas(self) -> Any:
        from srrw.api import views

        return views.data_frame(views.rows_of(self))

    def plot(self) -> "Chart":
        from srrw.api import views

        return views.chart_of(self)

    def __str__(self) -> str:
        from srrw.api import views

        return views.text_of(self)

    def _repr_html_(self) -> str:
        from srrw.api import views

        return views.html_of(self)
