"""`python -m benchmarks [NAME…]` prints each benchmark's table; without a name, `speed`'s."""

import argparse
import importlib
import tempfile
from contextlib import chdir

from benchmarks.support.tables import machine

ENDURANCE = ("soak", "week", "fleet")
NAMES = (
    "speed",
    "kernel",
    "scale",
    "reading",
    "forecast",
    "corridors",
    "bounds",
    "design",
    "policies",
    "credit",
    "pace",
    "free_mode",
    "ledger",
    *ENDURANCE,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES[:1]
if unknown := set(names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown.pop()!r}")
print(machine())
for name in names:
    module = importlib.import_module(f"benchmarks.{'endurance.' * (name in ENDURANCE)}{name}")
    print(f"\n## {name}\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        module.main()
