"""What a node decides at a visit.

A *table* policy is a pure function of the age and the regime, and theory can certify it. The
others keep some bounded state in the node. Each makes a `Controller` for the node that runs it.
"""

from controller_policies.census import Census
from controller_policies.conserve import Conserve
from controller_policies.controller import Arrival, Controller, Idle, Place
from controller_policies.create_if_late import CreateIfLate
from controller_policies.credit import Credit
from controller_policies.custom import Custom
from controller_policies.hysteresis import Hysteresis
from controller_policies.local_regime import LocalRegime
from controller_policies.odds import Odds, Regime
from controller_policies.table import Table
from controller_policies.translation.marking import compiled
from controller_policies.wac import Wac

TablePolicy = Wac | Hysteresis | Table
BuiltInPolicy = TablePolicy | LocalRegime | Census | Conserve | Credit | CreateIfLate
Policy = BuiltInPolicy | Custom

__all__ = [
    "Arrival",
    "BuiltInPolicy",
    "Census",
    "Conserve",
    "Controller",
    "CreateIfLate",
    "Credit",
    "Custom",
    "Hysteresis",
    "Idle",
    "LocalRegime",
    "Odds",
    "Place",
    "Policy",
    "Regime",
    "Table",
    "TablePolicy",
    "Wac",
    "compiled",
]
