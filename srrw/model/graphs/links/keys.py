"""The `[links]` table."""

import math
import re
from typing import Annotated, NamedTuple

from msgspec import Meta

from controller_policies.odds import Probability
from node_daemon.core.effects import Milliseconds
from srrw.model.fields import MAX_STEPS, TWO, MeanSteps, TomlTable

Names = str | Annotated[tuple[str, ...], TWO]
"""Of a column or an attribute. A pair is for the ways from the source and back."""


class Quantity(NamedTuple):
    perfect: float
    """The value of a link that has none."""
    low: float
    high: float
    units: dict[str, float]
    """In lower case, with what each is in the key's own unit."""


_SHARES = dict.fromkeys(("%", "pct", "percent"), 0.01)
_TIMES = {"ms": 1.0, "s": 1e3, "sec": 1e3, "us": 1e-3, "μs": 1e-3, "ns": 1e-6}
_RATES = {
    prefix + unit: factor
    for prefix, factor in {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}.items()
    for unit in ("bit/s", "bit", "bps", "b/s")
}

QUANTITIES = {
    "loss": Quantity(0.0, 0, 1, _SHARES),
    "quality": Quantity(1.0, 0, 1, _SHARES),
    "burst_steps": Quantity(1.0, 1, MAX_STEPS, {"steps": 1.0}),
    "latency_ms": Quantity(0.0, 0, 3_600_000, _TIMES),
    "jitter_ms": Quantity(0.0, 0, 3_600_000, _TIMES),
    "mbit_per_s": Quantity(math.inf, 1e-6, math.inf, _RATES),
}
TIMING_KEYS = ("latency_ms", "jitter_ms", "mbit_per_s")


class LinkKeys(TomlTable, frozen=True, kw_only=True):
    loss: Probability | Names | None = None
    quality: Probability | Names | None = None
    loss_at_range: Probability | None = None
    burst_steps: MeanSteps | Names | None = None
    latency_ms: Milliseconds | Names | None = None
    jitter_ms: Milliseconds | Names | None = None
    mbit_per_s: Annotated[float, Meta(ge=1e-6, le=1e12)] | Names | None = None
    impose: bool | None = None
    """Whether a deployment's nodes act these out, on top of what their real links do."""

    def __post_init__(self) -> None:
        if self.loss is not None and self.quality is not None:
            raise ValueError("give loss or quality, not both")
        if self.burst_steps and (self.loss, self.quality, self.loss_at_range) == (None,) * 3:
            raise ValueError("burst_steps needs a loss, a quality or a loss_at_range")
        for key, names in self.names.items():
            if re.fullmatch(r"[\d.]+ ?(%|[mk]?s|[kmg]?bit/s)", names[0], re.IGNORECASE):
                raise ValueError(f"{key} takes a plain number here, or the name of a column")
        near = round(self.numbers.get("loss", 0), 12)
        if self.loss_at_range is not None and self.loss_at_range < near:
            raise ValueError("loss_at_range is below the loss at no distance; raise it")

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """Return the one or two columns of each key that names any."""
        given = {key: getattr(self, key) for key in QUANTITIES}
        named = {key: one for key, one in given.items() if isinstance(one, str | tuple)}
        return {key: (one,) if isinstance(one, str) else one for key, one in named.items()}

    @property
    def numbers(self) -> dict[str, float]:
        """Return the values that hold for all links, with a quality as its loss."""
        given = {key: getattr(self, key) for key in QUANTITIES}
        numbers = {key: float(one) for key, one in given.items() if isinstance(one, int | float)}
        if "quality" in numbers:
            numbers["loss"] = 1 - numbers.pop("quality")
        return numbers

    @property
    def timing_keys(self) -> list[str]:
        return [key for key in TIMING_KEYS if getattr(self, key)]
