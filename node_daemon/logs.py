"""Where a long-running process says what happens to it: standard error."""

import logging
import os


def date_the_log() -> None:
    """Start each line with the local date and time, unless the journal does that."""
    if "JOURNAL_STREAM" not in os.environ:
        for handler in logging.getLogger().handlers:
            handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%FT%T%z"))
