import os
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def require(found, name):
    """Skips without a tool, except where all tools must be there."""
    if not found:
        if os.environ.get("SRRW_REQUIRE_TOOLS"):
            pytest.fail(f"{name} is not installed")
        pytest.skip(f"{name} is not installed")
    return found


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result
