"""The handler: each node holds a shard of scikit-learn's digits, and each token carries a model.

The data are from "Optical Recognition of Handwritten Digits" by E. Alpaydin and C. Kaynak, in the
UCI Machine Learning Repository.
"""

import functools

import numpy as np
from sklearn.datasets import load_digits

TEST_IMAGES = 360


@functools.cache
def data():
    """Pixels with a constant for the bias, and labels. The first `TEST_IMAGES` are held out."""
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return np.column_stack([pixels / 16, np.ones(len(labels))])[order], labels[order]


def weights_of(payload):
    """A softmax regression. A new token carries nothing, and starts from zero."""
    return np.frombuffer(payload, "<f4").reshape(65, 10) if payload else np.zeros((65, 10))


def accuracy(payload):
    pixels, labels = (part[:TEST_IMAGES] for part in data())
    return float(np.mean((pixels @ weights_of(payload)).argmax(axis=1) == labels))


def learner(node, shards, learning_rate):
    """Called once for each node. Returns the function to call at each visit."""
    pixels, labels = (part[TEST_IMAGES + int(node) - 1 :: shards] for part in data())

    def gradient_step(call):
        weights = weights_of(call.payload)
        scores = pixels @ weights
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        errors = odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[labels]
        return (weights - learning_rate * pixels.T @ errors / len(labels)).astype("<f4").tobytes()

    return gradient_step
