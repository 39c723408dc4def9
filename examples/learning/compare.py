"""Runs the scenario over MQTT with and without regulation, and plots the test accuracy.

    pip install '.[learning]'
    python examples/learning/compare.py OUT

Accuracy is measured from outside, by a plain subscriber that reads the models off the wire.
"""

import asyncio
import base64
import json
import sys
import tempfile
import threading
from collections import defaultdict
from pathlib import Path

import numpy as np
from digits import accuracy
from matplotlib.figure import Figure
from paho.mqtt import client as paho

import srrw
from broker_config.local import LocalBroker, choose

SCENARIO = Path(__file__).with_name("scenario.toml")
RUNS = {"regulated": {}, "unregulated": {"policy": {"fork_probability": 0}}}


def watched_run(broker, out, keys):
    """The run, and for each step the mean accuracy of the models that moved."""
    scores, subscribed = defaultdict(list), threading.Event()

    def on_message(client, userdata, message):
        token = json.loads(message.payload)["body"]
        scores[token["visit"]].append(accuracy(base64.b64decode(token.get("payload", ""))))

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message, client.on_subscribe = on_message, lambda *details: subscribed.set()
    client.connect("127.0.0.1", broker.port)
    client.subscribe("srrw/+/token/#")
    client.loop_start()
    subscribed.wait()
    try:
        run = srrw.run(SCENARIO, broker=broker.url, out=out, **keys)
    finally:
        client.disconnect()
        client.loop_stop()
    return run, {step: np.mean(scores[step]) for step in sorted(scores)}


def plot(results, path):
    figure = Figure((7, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for (name, (run, scores)), colour in zip(results.items(), ("#0072B2", "#D55E00"), strict=True):
        above.plot(scores.keys(), scores.values(), color=colour, linewidth=1, label=name)
        below.plot(run.population, color=colour, linewidth=1)
        if not run.summary.final_population:
            last = max(scores)
            above.plot(
                last, scores[last], "X", color=colour, markersize=10, label="last token lost"
            )
    above.set(ylabel="test accuracy", ylim=(0, 1))
    below.set(xlabel="step", ylabel="tokens")
    above.legend(loc="lower right")
    figure.savefig(path, dpi=150)


async def main(out):
    with tempfile.TemporaryDirectory() as scratch:
        async with LocalBroker(choose(None), Path(scratch)) as broker:
            results = {name: watched_run(broker, out / name, keys) for name, keys in RUNS.items()}
    plot(results, out / "accuracy.png")
    for name, (run, scores) in results.items():
        if tokens := run.summary.final_population:
            print(f"{name}: {tokens} tokens left, with accuracy {scores[max(scores)]:.3f}")
        else:
            print(f"{name}: lost its last token at step {np.count_nonzero(run.population) - 1}")


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1] if len(sys.argv) > 1 else "learning")))
