"""`python -m benchmarks [NAME…]` prints each benchmark's table; without a name, `speed`'s."""

import argparse
import importlib
import os
import tempfile
from contextlib import chdir

from benchmarks.support.tables import machine

FOLDERS = {
    **dict.fromkeys(("reading", "tables", "walks", "links"), "graphs."),
    **dict.fromkeys(("soak", "week", "fleet", "history"), "endurance."),
    **dict.fromkeys(("stalls", "hosts", "foreign"), "networks."),
    **dict.fromkeys(("placements", "stress", "suspects", "rogues"), "adversaries."),
    "waits": "releases.",
}
NAMES = (
    "speed",
    "kernel",
    "scale",
    "forecast",
    "corridors",
    "bounds",
    "design",
    "policies",
    "credit",
    "pace",
    "free_mode",
    "ledger",
    "payloads",
    *FOLDERS,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES[:1]
if unknown := set(names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown.pop()!r}")
os.environ["SRRW_CERTIFICATES"] = "off"  # A stored certificate would falsify a time.
print(machine())
for name in names:
    module = importlib.import_module(f"benchmarks.{FOLDERS.get(name, '')}{name}")
    print(f"\n## {name}\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        module.main()
