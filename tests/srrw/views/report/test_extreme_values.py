"""Figures of values at both ends of the floats, or very close together."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import srrw as api
from srrw.results.analysis.measurements import Curve
from srrw.views.report.bands import Band, band_of_runs
from srrw.views.report.sweeps.figure import sweep_figure
from srrw.views.report.sweeps.measures import estimate_mean
from srrw.views.report.sweeps.text import cell_rows
from tests.support.tools import ROOT

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

EXTREMES = pytest.mark.parametrize(("size", "power"), [(1.7e308, 308), (1.7e-310, -310)])


def alternate(call, size):
    call.record(value=size if call.number % 2 else -size)
    return b""


def fills_its_axis(figure, axes, along="y"):
    figure.draw_without_rendering()
    low, high = getattr(axes, f"get_{along}lim")()
    data = getattr(axes.dataLim, f"interval{along}")
    return low <= data[0] < data[1] <= high and data[1] - data[0] > (high - low) / 2


@pytest.mark.system
def test_huge_measurements_give_a_report(srrw):
    case = ROOT / "tests/cases/huge-measurements.toml"
    assert srrw("simulate", case, "--report", "--out", "out").code == 0
    assert 'id="measurements"' in Path("out/report.html").read_text()


@EXTREMES
def test_plots_count_in_a_unit_that_they_name_and_their_data_do_not(size, power):
    keys = {"steps": 6, "policy": {"fork_probability": 0}, "corridor": (1, 9)}
    keys["payload"] = {"handler": alternate, "size": size}
    runs = [api.simulate("modular52", seed=seed, **keys) for seed in (1, 2)]
    for figure in (runs[0].plot("value"), api.compare({"both": runs}).plot("value")):
        (axes,) = figure.axes
        assert axes.get_ylabel() == f"value (× 1e{power})"
        assert np.abs(axes.lines[0].get_ydata()) == pytest.approx(1.7)
        assert fills_its_axis(figure, axes)
        assert {row[figure.rows[0].index("mean")] for row in figure.rows[1:]} == {size, -size}


def test_the_mean_of_runs_is_right_between_huge_points():
    def band(x, mean):
        x, mean = np.array(x, float), np.array(mean)
        return Band(x, mean, mean, mean, np.ones(len(x)), None)

    pooled = band_of_runs([band([0, 2], [-1.6e308, 1.6e308]), band([0, 1, 2], [1.6e308] * 3)])
    assert pooled.mean.tolist() == [0, 0.8e308, 1.6e308]


@pytest.mark.parametrize(
    ("values", "mean"), [([-1.7e308, 3.0, 1.7e308], 1), ([5e-324] * 9 + [1e-322], 1.5e-323)]
)
def test_the_mean_of_a_step_is_exact(values, mean):
    (curve := Curve()).add(0, 0, values)
    assert curve.last == mean


def test_an_interval_is_that_of_ordinary_values_as_far_as_floats_go():
    mean, interval, _ = estimate_mean([1.5e308, 1.6e308, 1.7e308], -math.inf)
    assert (mean, interval[0]) == pytest.approx((1.6e308, 1.6e308 - 4.302653e307 / 3**0.5))
    assert interval[1] == math.inf


@pytest.mark.parametrize(
    ("power", "text"),
    [(308, "1.10e+308 (8.52e+307 to 1.35e+308)"), (-310, "1.10e-310 (8.52e-311 to 1.35e-310)")],
)
def test_a_sweep_has_its_table_and_figure(power, text):
    row = {"cell": 0, "size": float(f"1.7e{power}"), "share_inside": 1, "mean_population": 1}
    row |= {"forks": 0, "steps": 1}
    rows = [row | {"measured.v": float(f"{value}e{power}")} for value in (1.0, 1.1, 1.2)]
    assert cell_rows(rows, ["size"])[1][-1] == text
    figure = sweep_figure(rows, ["size"])
    assert figure.axes[-1].get_xlabel() == f"last v (× 1e{power})"
    assert fills_its_axis(figure, figure.axes[-1], "x")
    assert figure.rows[-1][2] / float(f"1e{power}") == pytest.approx(1.1)


def test_a_sweep_draws_tiny_means_beside_large_ones():
    row = {"share_inside": 1, "mean_population": 1, "forks": 0, "steps": 1}
    rows = [row | {"k": k, "measured.v": value} for k, value in (("a", 1e-310), ("b", 9e99))]
    figure = sweep_figure(rows, ["k"])
    assert fills_its_axis(figure, figure.axes[-1], "x")


def test_the_labels_of_close_values_in_a_sweep_do_not_overlap():
    row = {"share_inside": 1, "mean_population": 1, "forks": 0, "steps": 1}
    figure = sweep_figure([row | {"k": k} for k in (0.13, 0.14, 0.15, 0.3)], ["k"])
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 1
    assert not any(left.overlaps(right) for left, right in pairwise(boxes))
