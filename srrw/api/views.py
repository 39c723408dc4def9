"""Results as text, tables, plots and HTML. The libraries for those load when they are needed."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from srrw.api.errors import in_keywords
from srrw.errors import InputError
from srrw.model.plan.certificate import Certificate
from srrw.results.runlog.summarising.summary import Summary
from srrw.studies.design.answer import Design
from srrw.studies.stress.search import Stress
from srrw.views.report import certificate_text, terminal
from srrw.views.report.stress_text import stress_conclusion, stress_facts

if TYPE_CHECKING:
    from srrw.views.report.figures import Chart

_NO_MATHS = "tex2jax_ignore mathjax_ignore"
"""Jupyter would take text between two dollar signs for a formula."""


def data_frame(rows: Any, columns: Sequence[str] | None = None) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas. Install it with: pip install pandas") from None
    return pandas.DataFrame(rows, columns=columns)


def rows_of(result: object, keys: dict[str, Any]) -> list[dict[str, Any]]:
    match result:
        case Certificate():
            return list(keys["levels"] or keys["measured_drift"])
        case Design():
            return list(keys["trials"])
        case Stress():
            return list(keys["faults"])
    return [keys]


def chart_of(result: object) -> "Chart":
    from srrw.views.report.panels import Panel, Series, draw, margins_panel

    match result:
        case Certificate() if result.levels:
            return draw(margins_panel(result, "Margins"))
        case Certificate():
            rows = result.measured_drift
            z, mean = [row.z for row in rows], [row.mean for row in rows]
            series = [Series("measured", z, mean, [row.standard_error or 0 for row in rows], False)]
            panel = Panel("Drift", "tokens", "mean change a step", series, level=0)
            return draw(panel._replace(corridor=result.corridor, corridor_on="x"))
        case Design():
            series = [
                Series(f"{index}: {one.policy['name']}", [one.forks_per_step], [one.in_corridor])
                for index, one in enumerate(result.trials)
            ]
            return draw(Panel("Trials", "forks a step", "share inside", series, level=result.share))
        case Stress():
            series = [
                Series(one["kind"], [one["at"], one["at"] + one.get("steps", 0)], [number] * 2)
                for number, one in enumerate(result.faults, start=1)
            ]
            return draw(
                Panel("The find" if result.found else "The nearest", "step", "fault", series)
            )
    assert isinstance(result, Summary)
    shares = result.population_share
    series = [Series("observed", list(shares), list(shares.values()))]
    panel = Panel("Distribution", "tokens", "share of steps", series)
    return draw(panel._replace(corridor=result.corridor, corridor_on="x"))


class _Outline(NamedTuple):
    word: str
    reasons: Sequence[str]
    facts: Iterable[str] = ()
    table: Sequence[Sequence[object]] = ()

    @property
    def why(self) -> str:
        return "; ".join(in_keywords(reason).rstrip(".") for reason in self.reasons)


def text_of(result: object) -> str:
    outline = _outline_of(result)
    table = [text_table(outline.table)] * bool(outline.table)
    return "\n".join([f"{outline.word}: {outline.why}.", *map(in_keywords, outline.facts), *table])


def html_of(result: object) -> str:
    outline, width = _outline_of(result), terminal.LABEL_WIDTH
    facts = map(in_keywords, outline.facts)
    rows = [_cell("th", one[:width].strip()) + _cell("td", one[width:].strip()) for one in facts]
    headline = f"<strong>{outline.word}:</strong> {html.escape(outline.why)}."
    table = html_table(outline.table) if outline.table else _table(rows)
    return f'<p class="{_NO_MATHS}">{headline}</p>{table}'


def _outline_of(result: object) -> _Outline:
    match result:
        case Certificate():
            word = "certified" if result.certified else "not certified"
            reasons = certificate_text.conclusions(result)
            return _Outline(word, reasons, certificate_text.certificate_facts(result))
        case Design():
            rows = (
                (
                    terminal.keys_text(one.policy),
                    one.in_corridor,
                    one.mean_population,
                    one.forks_per_step,
                )
                for one in result.trials
            )
            heading = ("policy", "share inside", "visits a step", "forks a step")
            word = "found" if result.found else "no policy"
            return _Outline(word, result.reasons, table=[heading, *rows])
        case Stress():
            word, reasons, _ = stress_conclusion(result)
            return _Outline(word, reasons, stress_facts(result))
    assert isinstance(result, Summary)
    policy = [terminal.fact("policy", terminal.keys_text(result.policy))] if result.policy else []
    notes = (terminal.fact("note", note) for note in result.notes)
    return _Outline(
        result.verdict, result.reasons, [*policy, *terminal.summary_facts(result), *notes]
    )


def html_table(rows: Iterable[Iterable[object]], notes: Iterable[str] = ()) -> str:
    """Return an HTML table whose first row is the heading, with the notes below it."""
    lines = [
        "".join(_cell("td" if number else "th", value) for value in row)
        for number, row in enumerate(rows)
    ]
    return _table(lines) + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def text_table(rows: Iterable[Iterable[object]]) -> str:
    texts = [list(map(_text, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in texts)


def image(chart: "Chart") -> str:
    data = base64.b64encode(chart._repr_png_()).decode()
    return f'<img alt="Its plot" style="max-width: 100%" src="data:image/png;base64,{data}">'


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "–" if value is None else str(value)


def _cell(tag: str, value: object) -> str:
    style = "text-align: left; padding: 0.2em 0.5em"
    return f'<{tag} style="{style}">{html.escape(_text(value))}</{tag}>'


def _table(rows: list[str]) -> str:
    return f'<table class="{_NO_MATHS}">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'
