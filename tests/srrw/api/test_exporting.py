import dataclasses
import itertools
import math
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from srrw.errors import InputError
from srrw.model.scenario.code import inline
from srrw.model.scenario.code.exporting import Export, NotExportableError
from tests.cases import policies

NUMBERS = itertools.count()


def sent(value):
    """As another process would have it."""
    name = f"sent_{next(NUMBERS)}"
    inline.install({name: Export(value).source})
    return getattr(sys.modules[name], value.__name__)


def test_a_class_takes_along_its_base_and_what_it_uses():
    factor = 3

    def scaled(number):
        return math.floor(number * factor)

    class Base:
        def value(self):
            return scaled(1.5)

    class Derived(Base):
        def value(self):
            return super().value() + 1

    assert sent(Derived) is not Derived
    assert sent(Derived)().value() == 5


def test_infinity_and_numpys_numbers_are_plain_values():
    values = {"top": [math.inf, -math.inf], "own": (np.float64(0.25),), "set": {np.int64(3)}}
    unknown = math.nan

    def give():
        return values, unknown

    assert sent(give)()[0] == values
    assert math.isnan(sent(give)()[1])


def test_defaults_and_attributes_keep_the_values_that_they_were_given_in_a_loop():
    classes = []
    for rate in (0.1, 0.2):

        class Policy:
            own = rate

            def value(self, first=rate, *, second=2 * rate):
                return self.own, first, second

        classes.append(Policy)
    assert [sent(one)().value() for one in classes] == [(0.1, 0.1, 0.2), (0.2, 0.2, 0.4)]


def test_attributes_that_were_set_later_are_sent_and_fields_stay_fields():
    @dataclasses.dataclass
    class Policy:
        hidden: int = dataclasses.field(default=1, init=False)
        rate = 0.1

    Policy.rate, Policy.added = 0.5, 7
    assert (sent(Policy).rate, sent(Policy).added) == (0.5, 7)
    assert not dataclasses.fields(sent(Policy))[0].init
    Policy.rate = np.ones(2)
    with pytest.raises(NotExportableError, match="attribute of Policy, of the type ndarray"):
        Export(Policy)


def test_names_for_a_programs_code_repeat_since_seeds_depend_on_them(tmp_path):
    (script := tmp_path / "names.py").write_text(
        "from srrw.model.scenario.code.inline import reference_to\n"
        "WORDS = set('abcdefghij')\n"
        "def plain(call): return WORDS\n"
        "def holding(data):\n"
        "    def handle(call): return data\n"
        "    return handle\n"
        "print(*map(reference_to, [plain, holding(object()), holding(object())]))\n"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, script], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert first == second
    assert len(set(first)) == 3


def with_an_array():
    class Policy:
        weights = np.zeros(1)

    return Policy


def with_an_array_as_a_default():
    def handle(call, weights=np.zeros(1)):  # noqa: B008
        return weights

    return handle


def with_a_member_set_later(name):
    class Policy:
        shape = math.sin

        def __init__(self):
            pass

        def decide(self):
            return 0

    def decide(self):
        return 1

    setattr(Policy, name, decide)
    return Policy


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (with_an_array(), "of the type ndarray"),
        (with_an_array_as_a_default(), "of the type ndarray"),
        (with_a_member_set_later("decide"), "Policy.decide was replaced"),
        (with_a_member_set_later("shape"), "attribute of Policy, of the type function"),
        (with_a_member_set_later("on_idle"), "Policy.on_idle, of the type function"),
    ],
)
def test_what_the_source_may_no_longer_show_is_refused(value, cause):
    with pytest.raises(NotExportableError, match=cause):
        Export(value)


def test_members_that_are_code_are_sent_as_written():
    class Policy:
        shape = math.sin
        size = staticmethod(abs)
        folder = Path("data")

        def __new__(cls):
            return super().__new__(cls)

        def first(self, by=lambda number: -number, pick=max):
            return pick(by(2), self.size(-1), self.shape(0))

        second = first

    assert (sent(Policy)().second(), sent(Policy).folder) == (1, Path("data").absolute())


def test_a_functions_attributes_are_sent():
    def handle():
        return handle.rate

    handle.rate = 2
    assert sent(handle)() == 2


def test_a_decorator_is_applied_once():
    def halved(function):
        def half():
            return function() / 2

        return half

    @halved
    def rate():
        return 1

    assert sent(rate)() == 0.5


def test_two_functions_that_were_defined_with_one_name_stay_apart():
    Path("script.py").write_text(
        "def rate(): return 1\nwas = rate\ndef rate(): return 2\ndef both(): return rate(), was()\n"
    )
    assert sent(runpy.run_path(str(Path("script.py").absolute()))["both"])() == (2, 1)


def test_a_wrapped_function_is_not_sent_without_its_wrapper(monkeypatch):
    monkeypatch.setattr(policies, "__spec__", None)  # As in a script.
    with pytest.raises(NotExportableError, match="gentle_odds wraps odds"):
        Export(policies.WrappedFunction)


def test_a_worker_names_the_module_that_it_lacks_each_time():
    for _ in range(2):
        with pytest.raises(InputError, match="No module named 'not_there'"):
            inline.install({"sent_broken": "import not_there"})
