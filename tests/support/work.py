"""A node's handler, from a plain function."""

from node_daemon.config import Handling
from node_daemon.core.messages import Traffic
from node_daemon.runtime.payloads import Handler


def work_of(function, first_payload=b""):
    """`function` takes a payload, a token and the number of its visit."""
    handling = Handling(None)
    return Handler("a", handling, Traffic(), first_payload, None, lambda call: function(*call))
