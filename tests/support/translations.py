"""Small policies in a file of their own, plain and translated."""

import dataclasses
import linecache
import runpy
import textwrap
from pathlib import Path

from controller_policies import Arrival, Place, Regime, compiled
from controller_policies.translation.marking import controller_of

PLACE = Place("a", ("b",), 0.1)
ARRIVALS = [
    Arrival(age, 2 * age, 4, "b" if age % 2 else None, [*Regime][age % 3], 0.25, b"")
    for age in range(1, 80)
]
TEMPLATE = """\
import collections, dataclasses, enum, fractions, math, numpy, random, sys
from controller_policies import Regime
{before}
class Mine:
    def __init__(self, place):
        self.x, self.items = 1, [4, 5, 6]
        {start}
    def rate(self, x=2):
        return x
    def decide(self, arrival{token}):
{body}
{after}
"""


def module(body="return self.rate(), 0", before="", start="", after="", token=None):
    """`token` is the body of the class `Token`, in one line."""
    after += f"\nclass Token: {token}\nMine.Token = Token" * bool(token)
    parts = {"before": before, "start": start, "after": after, "token": ", token" * bool(token)}
    Path("mine.py").write_text(TEMPLATE.format(body=textwrap.indent(body, " " * 8), **parts))
    linecache.clearcache()
    return runpy.run_path("mine.py")["Mine"]


def marked_line():
    """The line that ends in an empty comment."""
    lines = Path("mine.py").read_text().splitlines()
    return f"mine.py, line {1 + [line.endswith('#') for line in lines].index(True)}\\b"


def answers(controller):
    return [tuple(controller.decide(dataclasses.replace(one))) for one in ARRIVALS]


def translated(policy):
    return controller_of(compiled(type("Marked", (policy,), {}))(PLACE))
