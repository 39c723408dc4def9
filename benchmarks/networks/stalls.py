"""Free mode on a real broker that keeps freezing, against the stepped model."""

from benchmarks.free_mode import POPULATIONS, compare, summaries
from benchmarks.support.tables import heading

PERIOD = 25


def main():
    heading("broker", "θ", "mean", "over the stepped model", "pace", "lost")
    for frozen in (0, 3, 10, 20):
        fault = f"{{kind='broker_pause',at={PERIOD},steps={frozen},every_steps={PERIOD}}}"
        slowdown = PERIOD / (PERIOD - frozen)
        for age in POPULATIONS:
            at_once = 2 if age == 6 else 4  # Four runs of so many tokens would fill two cores.
            keys = {"slowdown": slowdown, "fault": fault if frozen else None, "at_once": at_once}
            runs = summaries("run", age, **keys)
            compare(f"frozen for {frozen} slots in {PERIOD}", age, runs)
