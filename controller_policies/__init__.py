"""What a node decides at a visit: pure functions of its age and, for some, a regime."""

from controller_policies.hysteresis import Hysteresis
from controller_policies.odds import Odds, Regime
from controller_policies.wac import Wac

Policy = Wac | Hysteresis

__all__ = ["Hysteresis", "Odds", "Policy", "Regime", "Wac"]
