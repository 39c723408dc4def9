import random

from srrw.engines.virtual.broker import Broker, Client
from srrw.engines.virtual.events import Events, Process
from srrw.model.scenario.schema import Timing


def test_jitter_mixes_senders_but_keeps_the_order_of_each():
    events, heard = Events(), []
    broker = Broker(events, Timing(mode="free", latency_ms=50, jitter_ms=50), random.Random(1))
    *senders, _ = clients = [
        Client(broker, Process(events, print), handlers)
        for handlers in ({}, {}, {"t": heard.append})
    ]
    for client in clients:
        client.open()
    sent = [(number % 2, number) for number in range(200)]
    for sender, number in sent:
        events.at(1 + number / 100, senders[sender].publish, "t", (sender, number))
    events.run_until(9)
    assert heard != sent
    assert sorted(heard, key=lambda message: message[0]) == sorted(sent)
