"""Turns the output of `mutmut results --all true` into scores, and fails if one is too low."""

import sys
from collections import Counter

PASS_MARK = 0.9
CAUGHT = ("killed", "timeout")
"""A mutant that hangs the tests is caught. One that no test reaches is not."""

PARTS = {
    "controller_policies.translation": "the translator",
    "node_daemon.core": "the node's core",
    "srrw.results.analysis.suspects": "the suspects",
    "srrw.results": "the ledgers and the verdict",
    "srrw.studies.certification.decision": "the certificate's decision",
    "srrw.studies.certification": "the certificate's bounds",
    "srrw.studies.design": "the designer's acceptance",
}
"""A mutant belongs to the first part that its name starts with. Each must reach the pass mark."""


def main():
    killed, total = Counter(), Counter()
    for line in sys.stdin:
        mutant, status = line.strip().split(": ")
        if status == "not checked":
            sys.exit(f"The run ended before {mutant}, so there is no score.")
        part = next(name for start, name in PARTS.items() if mutant.startswith(start))
        total[part] += 1
        killed[part] += status in CAUGHT
    for part in PARTS.values():
        if not total[part]:
            sys.exit(f"There are no mutants of {part}. Check [tool.mutmut] in pyproject.toml.")
        print(f"{part:<30}{killed[part]:>5}/{total[part]:<5} {killed[part] / total[part]:.1%}")
    print("`mutmut results` lists the survivors, and `mutmut show NAME` shows one.")
    if weak := [part for part in total if killed[part] < PASS_MARK * total[part]]:
        sys.exit(f"Under the pass mark of {PASS_MARK:.0%}: {', '.join(weak)}.")


if __name__ == "__main__":
    main()
