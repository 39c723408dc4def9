"""Why a node stops. Each message names the cause and the fix."""

import msgspec

DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
"""All that msgspec raises for bytes that are not the JSON that was asked for."""


class ConfigError(Exception):
    """A node cannot work with what it was given."""


class BrokerError(Exception):
    """A broker cannot be used, and trying again will not help."""


class PolicyError(Exception):
    """A policy raised, or gave an answer that makes no sense."""
