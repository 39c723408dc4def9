"""Why a node stops. Each message names the cause and the fix."""

import msgspec

DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
"""The exceptions that msgspec raises for invalid JSON, or JSON of the wrong type."""


class ConfigError(Exception):
    """A node cannot work with what it was given."""


class NameTakenError(ConfigError):
    """Another daemon runs as this node."""


class BrokerError(Exception):
    """A broker cannot be used, and trying again will not help."""


class PolicyError(Exception):
    """A policy raised an exception, or gave invalid probabilities or an invalid note."""


def unexpected_text(error: BaseException) -> str:
    """Return the one line that follows the traceback of an unexpected exception."""
    return (
        f"internal error: {error!r:.300}. Unless the traceback ends in your own code, please "
        "report it."
    )
