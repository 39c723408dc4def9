"""What `help` and an editor show of the API."""

import inspect
import pickle
import re
import subprocess
import sys

import pytest

import srrw
from srrw.api.keys import Keys
from srrw.model.scenario.schema import Scenario


def explained(thing):
    return set(re.findall(r"(?m)^(\w+) \(.+?\): ", inspect.getdoc(thing)))


def test_the_keywords_are_a_scenarios_keys_and_each_is_explained():
    keys = {*Scenario.__struct_fields__, "budget", "method"}
    assert Keys.__annotations__.keys() == explained(Keys) == keys


@pytest.mark.parametrize("name", ["certify", "simulate", "run", "design", "sweep", "stress"])
def test_a_function_explains_each_of_its_keywords(name):
    function = getattr(srrw, name)
    own = inspect.signature(function).parameters.keys() - {"source", "keys"}
    assert explained(function) == own | explained(Keys)


@pytest.mark.parametrize("name", ["Certificate", "Design", "Stress", "Summary"])
def test_a_results_docstring_names_only_what_it_has(name):
    kind = getattr(srrw, name)
    named = set(re.findall(r"`(\w+)[`.]", kind.__doc__)) - {"policy"}
    assert named
    assert named <= set(dir(kind))


def test_a_result_keeps_its_views_in_a_process_that_only_receives_it():
    summary = srrw.simulate(steps=10, budget=0).summary
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(summary))
    assert printed.decode().strip() == str(summary)
