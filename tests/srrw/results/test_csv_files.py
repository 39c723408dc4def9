import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srrw.results.csv_files import csv_text
from tests.support.tools import ROOT


def test_a_carriage_return_in_a_name_starts_no_row(srrw):
    srrw("simulate", ROOT / "tests/cases/carriage-return.toml", "--out", "out")
    with Path("out/measurements.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["step"] for row in rows] == list("01234")
    assert {row["node"] for row in rows} == {"a\r=1+1", "b"}


@pytest.mark.parametrize("character", "\r\n\t\v\f\x1c\x1d\x1e\x85\u2028\u2029\0;,", ids=ascii)
def test_whatever_may_end_a_cell_is_in_quotes(character):
    assert csv_text([[f"a{character}=1", 2]]) == f'"a{character}=1",2\n'


@pytest.mark.parametrize(
    "start", ["", " ", "\r", "\t", "\0", "\ufeff", "\u200b", "\xa0"], ids=ascii
)
def test_a_formula_behind_what_is_invisible_becomes_text(start):
    assert {csv_text([[f"{start}{sign}1"]]).lstrip('"')[0] for sign in "=+-@＝"} == {"'"}


@given(st.lists(st.text('a\r\n",; \x85'), min_size=1, max_size=4))
def test_text_is_read_back_as_it_was(cells):
    assert list(csv.reader(io.StringIO(csv_text([cells]), newline=""))) == [cells]


def test_other_values_are_plain():
    row = [-1, -0.5, np.float64(-2.5), np.int64(-3), None, float("nan"), True, ["a", 1]]
    assert csv_text([row]) == '-1,-0.5,-2.5,-3,,,true,"[""a"", 1]"\n'
