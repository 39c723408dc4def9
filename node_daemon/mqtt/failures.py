"""Why a broker could not be used, in words that name the cause and the fix."""

import ssl
import time

from node_daemon.mqtt.client import DeniedError, IdentifierRejectedError, SubscriptionRefusedError
from node_daemon.mqtt.endpoint import Endpoint

_CERTIFICATE_NOT_YET_VALID, _CERTIFICATE_EXPIRED = 9, 10  # OpenSSL's verification codes


class NoRetainError(DeniedError):
    """The broker takes a login, but not one with a retained will."""


_FIXES = {
    DeniedError: "Check the user name, the password and the broker's access rules.",
    IdentifierRejectedError: "In Mosquitto, check max_keepalive and clientid_prefixes.",
    SubscriptionRefusedError: "Check its access rules, and its limit on a client's subscriptions.",
    NoRetainError: "A node's presence is retained. In Mosquitto, set retain_available true.",
}
_ALERT_FIXES = {
    "handshake failure": "It may want a client's certificate, or other ciphers.",
    "protocol version": "Let it speak TLS 1.2 or later.",
}


def explain(endpoint: Endpoint, error: Exception) -> tuple[str, bool]:
    """Return a message with the cause and the fix, and whether the failure is permanent."""
    broker = f"the broker at {endpoint.url}"
    if proxy := endpoint.proxy:
        broker += f" (through the proxy {proxy.host}:{proxy.port})"
    if isinstance(error, DeniedError):
        return f"{broker} refused {error}. {_FIXES[type(error)]}", True
    if isinstance(error, ssl.SSLCertVerificationError):
        clock = f"this machine's clock, which reads {time.strftime('%Y-%m-%d %H:%M %Z')}"
        if error.verify_code == _CERTIFICATE_NOT_YET_VALID:
            return f"the certificate of {broker} is not valid yet. Set {clock}.", False
        if error.verify_code == _CERTIFICATE_EXPIRED:
            return f"the certificate of {broker} has expired. Renew it, or check {clock}.", True
        fix = "Give the authority that signed it, and a host name that it lists."
        return f"the certificate of {broker} is not trusted: {error.verify_message}. {fix}", True
    if endpoint.tls and "no application protocol" in str(error):
        return f"{broker} refused the protocol that --alpn names. See its manual.", True
    if endpoint.tls and " alert " in str(error):
        return _explain_alert(broker, str(error).partition(" alert ")[2].partition(" (")[0])
    is_late = isinstance(error, TimeoutError)
    cause = "it did not answer in time" if is_late else getattr(error, "strerror", None) or error
    cause = " ".join(str(cause).split())
    return f"cannot reach {broker}: {cause}. Check the URL, and that the broker runs.", False


def _explain_alert(broker: str, alert: str) -> tuple[str, bool]:
    if "certificate" in alert or alert in ("unknown ca", "decrypt error"):
        fix = (
            "Give a current certificate from the broker's authority, and check the broker's clock."
        )
        if "revoked" in alert:
            fix = "Its key was rotated. Install the bundle that `srrw deploy` wrote since."
        return f"{broker} refused this client's certificate: {alert}. {fix}", True
    fix = _ALERT_FIXES.get(alert, "See its log.")
    return f"{broker} ended TLS with the alert '{alert}'. {fix}", False
