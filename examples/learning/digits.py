"""The handler: each node holds two classes of scikit-learn's digits, and each token a network.

The data are from "Optical Recognition of Handwritten Digits" by E. Alpaydin and C. Kaynak, in the
UCI Machine Learning Repository.
"""

import functools

import numpy as np
from sklearn.datasets import load_digits

PIXELS, HIDDEN, CLASSES = 64, 7000, 10
TEST_IMAGES = 360


@functools.cache
def data():
    """Centred pixels, and labels. The first `TEST_IMAGES` are held out."""
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return ((pixels - pixels.mean(axis=0)) / 16).astype("f4")[order], labels[order]


def shard(index, shards):
    """The training images, sorted by class, are cut into twice as many pieces as there are shards.
    Each gets two pieces that lie far apart."""
    pixels, labels = (part[TEST_IMAGES:] for part in data())
    pieces = np.array_split(np.argsort(labels, kind="stable"), 2 * shards)
    own = np.r_[pieces[index], pieces[index + shards]]
    return pixels[own], labels[own]


@functools.cache
def untrained():
    inner = np.random.default_rng(0).normal(0, PIXELS**-0.5, PIXELS * HIDDEN)
    return np.r_[inner, np.zeros(HIDDEN * CLASSES)].astype("<f4").tobytes()


def layers(payload):
    """A network with one hidden layer, of 2.07 MB."""
    inner, outer = np.split(np.frombuffer(payload, "<f4"), [PIXELS * HIDDEN])
    return inner.reshape(PIXELS, HIDDEN), outer.reshape(HIDDEN, CLASSES)


def accuracy(payload):
    (inner, outer), (pixels, labels) = layers(payload), (part[:TEST_IMAGES] for part in data())
    return float(np.mean((np.maximum(pixels @ inner, 0) @ outer).argmax(axis=1) == labels))


def gradient_step(payload, pixels, labels, rate):
    inner, outer = layers(payload)
    hidden = np.maximum(pixels @ inner, 0)
    odds = np.exp((scores := hidden @ outer) - scores.max(axis=1, keepdims=True))
    errors = odds / odds.sum(axis=1, keepdims=True) - np.eye(CLASSES, dtype="f4")[labels]
    errors *= rate / len(labels)
    inner = inner - pixels.T @ (errors @ outer.T * (hidden > 0))
    return inner.astype("<f4").tobytes() + (outer - hidden.T @ errors).astype("<f4").tobytes()


def merged(carried, known, share):
    """The token's network, moved this share of the way to the node's last one."""
    if not known:
        return carried
    carried, known = np.frombuffer(carried, "<f4"), np.frombuffer(known, "<f4")
    return (carried + share * (known - carried)).astype("<f4").tobytes()


def learner(node, shards, learning_rate, batch, test_every, merge):
    """Called once for each node. Returns the function to call at each visit."""
    own_data = shard(int(node), shards) if int(node) < shards else None

    def train(call):
        model = merged(call.payload or untrained(), call.previous, merge)
        if own_data:
            pixels, labels = own_data
            chosen = np.random.default_rng([call.token, call.number]).choice(len(labels), batch)
            model = gradient_step(model, pixels[chosen], labels[chosen], learning_rate)
        if (call.number + 1) % test_every == 0:
            call.record(accuracy=accuracy(model))
        return model

    return train
