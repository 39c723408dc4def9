"""Turns the output of `mutmut results --all true` into a score, and fails if that is too low."""

import sys
from collections import Counter

PASS_MARK = 0.9
CAUGHT = ("killed", "timeout")
"""A mutant that hangs the tests is caught. One that no test reaches is not."""


def main():
    killed, total = Counter(), Counter()
    for line in sys.stdin:
        mutant, status = line.strip().split(": ")
        if status == "not checked":
            sys.exit(f"The run ended before {mutant}, so there is no score.")
        module = mutant.rpartition(".")[0]
        total[module] += 1
        killed[module] += status in CAUGHT
    if not total:
        sys.exit("There are no mutants. Check [tool.mutmut] in pyproject.toml.")
    for module in sorted(total):
        print(f"{module:<34}{killed[module]:>5}/{total[module]}")
    score = killed.total() / total.total()
    print(f"killed {killed.total()}/{total.total()} ({score:.1%})")
    print("`mutmut results` lists the survivors, and `mutmut show NAME` shows one.")
    if score < PASS_MARK:
        sys.exit(f"That is under the pass mark of {PASS_MARK:.0%}.")


if __name__ == "__main__":
    main()
