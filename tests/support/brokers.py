import asyncio
import contextlib
import json
import threading

from paho.mqtt import client as paho

from broker_config.local import LocalBroker, choose


@contextlib.contextmanager
def running_broker(kind, folder):
    (folder / "broker").mkdir()
    broker = LocalBroker(choose(kind), folder / "broker")
    asyncio.run(broker.__aenter__())
    try:
        yield broker
    finally:
        broker.kill()


class Outsider:
    """A plain paho client that shares no code with srrw."""

    def __init__(self, port, topic=None):
        self.messages = []
        ready = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda client, data, message: self.messages.append(message)
        self.client.on_subscribe = lambda *arguments: ready.set()
        self.client.on_connect = lambda client, *rest: client.subscribe(topic or "nothing")
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert ready.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic, payload, retain=False):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)

    def bodies(self, part):
        found = [message for message in list(self.messages) if part in message.topic]
        return [json.loads(message.payload)["body"] for message in found if message.payload]
