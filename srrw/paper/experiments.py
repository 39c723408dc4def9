"""The two worked examples and four experiments of Khalesi and Bitar, "Fundamental Limits of
Self-Regulating Random Walks".

The paper publishes neither its edges nor its parameters. `modular52` is our own graph of the same
description, so results can agree only qualitatively.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from srrw.engines.simulator.simulation import pooled
from srrw.model.fields import inner_band
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.files import Source
from srrw.paper.panels import (
    paths_panel,
    recovery_panels,
)
from srrw.paper.parameters import (
    CORRIDOR,
    DELETIONS,
    FIRST_SHOCKS,
    FORK_RANGE,
    HYSTERESIS,
    INITIAL,
    INNER,
    INSERTIONS,
    OTHER_CORRIDORS,
    PAPERS_CONSTANT,
    SHOCK_AT,
    SHOCK_ORDER,
    SHOCKS_EVERY,
    TRAPS,
)
from srrw.results.runlog.records import Paths
from srrw.results.runlog.summarising.summary import Summary
from srrw.studies.certification.certify import by_theory_alone
from srrw.views.report.panels import Panel, Series, margins_panel

MAX_RATIO_GROWTH = 1.25
"""From the smallest shock to the largest. A recovery of ten steps is rounded by a tenth."""


class Claim(Struct, frozen=True):
    experiment: str
    claim: str
    measured: str
    holds: bool


class Remark(Struct, frozen=True):
    experiment: str
    text: str


class Findings(NamedTuple):
    panels: dict[str, Panel]
    claims: list[Claim]
    remarks: Sequence[Remark] = ()
    """Where a result differs from the paper's, or shows less than it seems to."""


class Paper:
    def __init__(self, runs: int, seed: int) -> None:
        self._runs, self._seed = runs, seed

    def certified(self, **tables: Any) -> CertifiedScenario:
        document = {
            "seed": self._seed,
            "graph": {"generator": "modular52"},
            "traps": TRAPS,
        }
        document |= {"policy": HYSTERESIS, "corridor": {"low": CORRIDOR[0], "high": CORRIDOR[1]}}
        return by_theory_alone(Source("the paper", document | tables, Path()).model())

    def examples(self) -> Findings:
        cases = {
            "path": ([[1, 2], [2, 3]], "3", 2, 4, (0.03, 0.124), (2, 4)),
            "irregular": (
                [[1, 2], [1, 3], [2, 3], [3, 4], [4, 5]],
                "5",
                3,
                7,
                (0.05, 0.0499),
                (2, 5),
            ),
        }
        outcome = Findings({}, [])
        for name, (
            edges,
            trap,
            fork_age,
            terminate_age,
            (viability, safety),
            corridor,
        ) in cases.items():
            policy = HYSTERESIS | {
                "fork_age": fork_age,
                "fork_probability": 0.5,
                "terminate_age": terminate_age,
            }
            wanted = {"viability_margin": viability, "safety_margin": safety, "method": "paper"}
            found = self.certified(
                graph={"edges": edges}, traps={trap: 0.5}, policy=policy, corridor=wanted
            ).certificate
            outcome.panels[f"example-{name}-margins"] = margins_panel(
                found, f"Worked example: the {name} graph"
            )
            measured, holds = (
                str(list(found.corridor or ())),
                found.corridor == corridor and found.certified,
            )
            outcome.claims.append(
                Claim(f"example, {name}", f"the corridor is {list(corridor)}", measured, holds)
            )
        return outcome

    def drift_corridor(self) -> Findings:
        certified = self.certified(steps=800, faults=_shocks(FIRST_SHOCKS))
        summary, paths = self._simulate(certified)
        rows = [row for row in summary.drift if row.standard_error and row.steps >= 1000]
        z, mean, error = (
            [getattr(row, key) for row in rows] for key in ("z", "mean", "standard_error")
        )
        below = [row.mean / (row.standard_error or 1) for row in rows if row.z < CORRIDOR[0]]
        above = [row.mean / (row.standard_error or 1) for row in rows if row.z > CORRIDOR[1]]
        drift = [
            Series("observed", z, mean, error=error, line=False),
            Series("predicted", z, [row.predicted for row in rows]),
        ]
        measured = (
            f"at least {min(below, default=0):+.0f} standard errors below, "
            f"at most {max(above, default=0):+.0f} above"
        )
        return Findings(
            {
                "1b-margins": margins_panel(certified.certificate, "Margins on modular52"),
                "1c-mean-path": paths_panel("Two deletions and one insertion", {"mean": paths}),
                "1d-drift": Panel(
                    "Drift",
                    "tokens",
                    "mean change a step",
                    drift,
                    level=0,
                    corridor=CORRIDOR,
                    corridor_on="x",
                ),
            },
            [
                Claim(
                    "1",
                    "drift is positive below the corridor and negative above",
                    measured,
                    min(below, default=0) > 2 > -2 > max(above, default=0),
                )
            ],
            [Remark("1b", self._other_corridors())],
        )

    def _other_corridors(self) -> str:
        also = [
            str([low, high])
            for low, high in OTHER_CORRIDORS
            if self.certified(corridor={"low": low, "high": high}).certificate.certified
        ]
        return (
            f"the margins do not single out {list(CORRIDOR)}. The policy switches at the edges "
            f"that it is given, and the same margins certify {' and '.join(also) or 'no other'}"
        )

    def finite_cost(self) -> Findings:
        caps = [float(f"{cap:.2g}") for cap in np.geomspace(*FORK_RANGE, 12)]
        tokens = {"initial": INITIAL, "regenerate": False}
        results = [
            self._simulate(
                self.certified(
                    steps=1500, tokens=tokens, policy=HYSTERESIS | {"fork_probability": cap}
                )
            )
            for cap in caps
        ]

        def column(key: str) -> list[float]:
            return [getattr(summary.cost, key) for summary, _ in results]

        ratios = [
            Series("over measured deaths", caps, column("ratio")),
            Series("over the pressure", caps, column("stationary_ratio")),
        ]
        rates = [
            Series(key.replace("_", " "), caps, column(key))
            for key in ("deaths", "forks", "terminations", "fork_bound")
        ]
        ends = {f"q = {caps[at]:g}": results[at][1] for at in (0, -1)}
        crossings = [
            next(
                (cap for cap, ratio in zip(caps, one.y, strict=True) if (ratio or 0) > 1), math.nan
            )
            for one in ratios
        ]
        left = [
            paths.mean[-1]
            for (_, paths), ratio in zip(results, column("ratio"), strict=True)
            if ratio < 1
        ]
        return Findings(
            {
                "2b-balance-ratios": Panel(
                    "Bound on forks", "fork probability q", "ratio", ratios, level=1, log="xy"
                ),
                "2c-mean-paths": paths_panel("From 7 tokens, without regeneration", ends),
                "2d-rates": Panel(
                    "Rates", "fork probability q", "for each token and step", rates, log="x"
                ),
            },
            [
                Claim(
                    "2",
                    "both ratios cross 1",
                    "first above 1 at q = {:g} and {:g}".format(*crossings),
                    all(at > caps[0] for at in crossings),
                ),
                Claim(
                    "2",
                    "the population decays where the ratio is below 1",
                    f"of 7 tokens, at most {max(left, default=math.nan):.2f} were left",
                    max(left, default=7) < 3.5,
                ),
            ],
        )

    def reaction_limit(self) -> Findings:
        results = {
            to: self._simulate(
                self.certified(
                    steps=SHOCK_AT + 120,
                    policy=INNER,
                    tokens={"initial": INITIAL},
                    faults=_shocks({SHOCK_AT: to}),
                )
            )
            for to in DELETIONS + INSERTIONS
        }
        found = {to: summary.recoveries[0] for to, (summary, _) in results.items()}
        shown = {f"to {to}": results[to][1] for to in (1, 4, 11, 20)}
        panels = recovery_panels({to: one.bound_steps for to, one in found.items()}, found, "bound")
        ratios = [ratio for series in panels[2].series for ratio in series.y]
        always = all(
            one.band_steps is not None and one.band_steps >= (one.always_bound_steps or 0)
            for one in found.values()
        )
        return Findings(
            {"3a-mean-paths": paths_panel("Single shocks", shown, first=SHOCK_AT - 20)}
            | dict(zip(("3b-bounds", "3c-observed", "3d-ratio"), panels, strict=True)),
            [
                Claim(
                    "3",
                    "no recovery beats its bound",
                    _range("observed over bound", ratios),
                    all((ratio or 0) >= 1 for ratio in ratios),
                ),
                Claim(
                    "3",
                    "no recovery beats the bound that always holds",
                    "none did" if always else "one did, or never came back",
                    always,
                ),
            ],
        )

    def hysteresis(self) -> Findings:
        paths, observed, ratio = self._repeated_shocks(INNER)
        # Each series is in the order of the shock's size.
        ends = {one.label: (one.y[0] or math.nan, one.y[-1] or math.nan) for one in ratio.series}
        is_bounded = _highest(ratio) < math.inf and all(
            last <= MAX_RATIO_GROWTH * first for first, last in ends.values()
        )
        claim = "observed over predicted recovery does not grow with the size of the shock"
        measured = "; ".join(f"{name} from {a:.2f} to {b:.2f}" for name, (a, b) in ends.items())
        return Findings(
            {
                "4a-mean-path": paths_panel("Repeated shocks", {"mean": paths}),
                "4b-observed": observed,
                "4c-ratio": ratio,
            },
            [Claim("4", claim, measured, is_bounded)],
            [Remark("4", self._beside_the_papers_constant(paths, _highest(ratio)))],
        )

    def _beside_the_papers_constant(self, paths: Paths, highest: float) -> str:
        if highest <= PAPERS_CONSTANT:
            return f"the ratio reaches {highest:.2f}, within the paper's {PAPERS_CONSTANT}"
        level = INNER["switch_low"] + 1
        _, _, ratio = self._repeated_shocks(INNER | {"switch_low": level})
        return (
            f"the ratio reaches {highest:.2f}, which differs from the paper's {PAPERS_CONSTANT}. "
            "The predictor takes the mean to grow at a steady rate, but here it levels off at "
            f"{paths.mean[SHOCKS_EVERY - 1]:.2f}, and so only creeps over the inner band's edge "
            f"at {inner_band(CORRIDOR)[0]:g}. With forks up to {level} tokens the ratio reaches "
            f"{_highest(ratio):.2f}. So the constant depends on a level that the paper leaves open"
        )

    def _repeated_shocks(self, policy: dict[str, Any]) -> tuple[Paths, Panel, Panel]:
        certified = self.certified(
            steps=SHOCKS_EVERY * (len(SHOCK_ORDER) + 1),
            policy=policy,
            tokens={"initial": INITIAL},
            faults=_shocks({SHOCKS_EVERY * n: to for n, to in enumerate(SHOCK_ORDER, 1)}),
        )
        summary, paths = self._simulate(certified)
        reaction = certified.certificate.recovery
        predicted = {one.to: one.predicted_steps for one in reaction.shocks} if reaction else {}
        found = dict(zip(SHOCK_ORDER, summary.recoveries, strict=True))
        _, observed, ratio = recovery_panels(predicted, found, "predictor")
        return paths, observed, ratio

    def _simulate(self, certified: CertifiedScenario) -> tuple[Summary, Paths]:
        summary, paths = pooled(certified.model, certified.spec, self._runs, with_paths=True)
        assert paths is not None, "hysteresis cannot explode"
        return summary, paths


def _shocks(targets: dict[int, int]) -> list[dict[str, Any]]:
    return [{"kind": "shock", "at": at, "to": to} for at, to in targets.items()]


def _range(what: str, values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    never = f"; {len(values) - len(known)} never reached the band" if None in values else ""
    return (
        f"{what} ran from {min(known, default=math.nan):.2f} to "
        f"{max(known, default=math.nan):.2f}{never}"
    )


def _highest(panel: Panel) -> float:
    return max(value or math.inf for series in panel.series for value in series.y)
