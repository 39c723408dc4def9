"""How a history's time and memory grow with its tokens, and how quickly a large replay shows."""

import json
import statistics
import time
from pathlib import Path

from benchmarks.support.commands import measured, scenario, srrw
from benchmarks.support.tables import heading, row
from tests.support.browser import browser_page

SCRUB = """async () => {
  const [slider, times] = [document.getElementById("time"), []];
  const frame = () => new Promise(requestAnimationFrame);
  for (let move = 0; move < 100; move++) {
    const began = performance.now();
    slider.value = Math.round(((move * 0.37) % 1) * slider.max);
    slider.dispatchEvent(new Event("input"));
    await frame();
    times.push(performance.now() - began);
  }
  return times;
}"""


def history_of(name, **tables):
    srrw("simulate", scenario(**tables), "--out", name, "--budget=0")
    output, seconds, megabytes = measured(["-m", "srrw", "history", name, "--json"])
    return json.loads(output)["count"], seconds, megabytes


def main():
    heading("tokens", "seconds", "µs a token", "MB")
    restless = {"name": "hysteresis", "switch_low": 190, "switch_high": 210}
    restless |= {"fork_age": 1, "fork_probability": 0.9, "terminate_age": 1}
    tables = {"graph": {"generator": "complete", "n": 100}, "tokens": {"initial": 200}}
    tables |= {"policy": restless | {"terminate_probability": 0.6}}
    tables |= {"traps": dict.fromkeys(map(str, range(70, 100)), 1)}
    for steps in (1700, 17_000):
        count, seconds, megabytes = history_of(
            f"tokens-{steps}", steps=steps, corridor={"low": 50, "high": 500}, **tables
        )
        row(f"{count:,}", f"{seconds:.1f}", f"{1e6 * seconds / count:.0f}", f"{megabytes:.0f}")
    print()
    heading("steps", "MB", "seconds to open", "ms to scrub: median", "longest")
    tables = {"graph": {"generator": "random_regular", "n": 500, "d": 6, "seed": 1}}
    tables |= {"policy": {"name": "credit"}, "corridor": {"low": 400, "high": 600}}
    for steps in (100, 10_000):
        history_of(f"replay-{steps}", steps=steps, **tables)
        path = Path(f"replay-{steps}/replay.html").absolute()
        with browser_page(path.as_uri()) as page:
            began = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_function("() => document.getElementById('step').textContent === '0'")
            seconds, times = time.perf_counter() - began, page.evaluate(SCRUB)
        size = f"{path.stat().st_size / 1e6:.1f}"
        row(
            f"{steps:,}", size, f"{seconds:.2f}", round(statistics.median(times)), round(max(times))
        )
