"""What the API says while its caller waits. It is a warning, so that it shows unless silenced."""

import logging
from contextlib import AbstractContextManager

from srrw.engines.monitor.progress import Meter, certifying_meter, telling
from srrw.model.plan.certified_scenario import CertifiedScenario
from srrw.model.scenario.model import Model
from srrw.studies.certification.certify import certify_for_run

FIRST_S, EVERY_S = 10.0, 30.0

log = logging.getLogger("srrw.progress")


def told(meter: Meter) -> AbstractContextManager[Meter]:
    return telling(meter, log.warning, FIRST_S, EVERY_S)


def certified_for_run(model: Model) -> CertifiedScenario:
    with told(certifying_meter()) as meter:
        return certify_for_run(model, meter.of_part)
