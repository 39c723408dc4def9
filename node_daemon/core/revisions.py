"""New rules for a running node. Of these and its config, the one with the higher number holds.

A revision names no code but what the node's config does, and changes neither its timing nor what it
does with payloads.
"""

import hashlib
import hmac
from collections.abc import Collection

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from controller_policies import Credit, Custom
from node_daemon.config import Free, Name, NodeConfig, Positive, Rules
from node_daemon.core.node import Count, Node
from node_daemon.core.wire import RejectedError
from node_daemon.errors import PolicyError


class Revision(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    number: Count
    rules: Rules
    regenerate_after_slots: Positive | None = None
    fallback: Credit | UnsetType = UNSET
    peers: dict[Name, str] | UnsetType = UNSET
    also_from: tuple[Name, ...] = ()
    """Further nodes whose tokens and receipts it takes, since they may have other rules as yet."""
    retires: bool = False
    """The node has left the graph, and goes offline once its tokens have gone."""

    @classmethod
    def of(cls, config: NodeConfig, number: int = 0) -> "Revision":
        timing = config.timing
        assert isinstance(timing, Free)
        return cls(
            number, config.rules, timing.regenerate_after_slots, timing.fallback, config.peers
        )

    def over(self, config: NodeConfig) -> NodeConfig:
        """Return the config with these rules."""
        assert isinstance(config.timing, Free)
        waits = self.regenerate_after_slots
        timing = replace(config.timing, regenerate_after_slots=waits, fallback=self.fallback)
        return replace(
            config, rules=self.rules, timing=timing, peers=self.peers, revision=self.number
        )

    def check(self, config: NodeConfig) -> None:
        """Raise `RejectedError` unless a node that was started with this config may take them."""
        own, policy = config.rules, self.rules.policy
        if (self.rules.name, self.rules.handover) != (own.name, own.handover):
            raise RejectedError("rules for another node, or for other hand-overs")
        if (self.peers is UNSET) != (config.peers is UNSET):
            raise RejectedError("rules for other brokers")
        is_loaded = isinstance(own.policy, Custom) and own.policy.title == policy.title
        if isinstance(policy, Custom) and not is_loaded:
            raise RejectedError("rules that name other code than the node's config")
        try:
            Node(self.rules)
        except PolicyError:
            raise RejectedError("rules with which the policy does not start") from None


def partners_of(rules: Rules) -> Collection[str]:
    return {*dict(rules.neighbours), *(rules.senders or ())}


def seal_of(revision: bytes, key: bytes) -> str:
    """Return the proof that a revision is from whoever has issued the node's private key."""
    return hmac.new(key, revision, hashlib.sha256).hexdigest()
