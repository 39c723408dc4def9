import dataclasses
import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from srrw.scenario import inline
from srrw.scenario.exporting import Export, NotExportableError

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
        "from srrw.scenario.inline import reference_to\n"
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
