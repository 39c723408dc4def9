"""`python -m tests.support.witness reports|metrics PORT FILE` adds what it sees on this host."""

import json
import sys
import time
from pathlib import Path

from tests.support.brokers import Outsider
from tests.support.fleets import metrics

what, port = sys.argv[1], int(sys.argv[2])
with Path(sys.argv[3]).open("a", buffering=1) as file:
    if what == "reports":
        outsider = Outsider(port, "srrw/+/report/+", "deployment/operator/operator", sys.argv[4])
        outsider.client.on_message = lambda _, __, one: print(one.payload.decode(), file=file)
    while True:
        if what == "metrics" and (seen := metrics(port)):
            print(json.dumps([time.monotonic(), seen]), file=file)
        time.sleep(0.25)
