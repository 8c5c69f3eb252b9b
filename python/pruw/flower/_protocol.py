"""What the strategy and the mod tell each other, in one ConfigRecord of a message.

A trainer's weight is its share of the round's examples, which is known only when all have trained.
So a Flower round has two messages: one to train, and one with the total, upon which the trainers
submit. The nodes' round stays open until enough have submitted, so it can see several attempts.
"""

import hashlib
import json
import math

from flwr.app import RecordDict

from .._errors import InputError

RECORD = "pruw"
"""The record's name."""

MODEL = "model"
"""The model's name."""
VERSION = "version"
"""The model's version when the server sampled the nodes."""
ATTEMPT = "attempt"
"""A number that grows with every Flower round, and pairs its two messages."""
ARRAYS_KEY = "arrays-key"
"""The name under which the app expects the model."""
WEIGHT_KEY = "weight-key"
"""The metric in which the app reports its examples."""
TOTAL = "total-examples"
"""Only in the second message: the examples of all that have trained."""
COHORT = "cohort"
"""Only in the second message: a digest of who they are, and of each one's examples."""

TENSORS = "tensors"
"""Only in a reply to `train` that leaves trained tensors out: a keyed digest of the others."""

SENT = "sent-bytes"
RECEIVED = "received-bytes"
"""In every reply: what the trainer exchanged with the nodes for that message."""

TENSOR_REFUSED = 1000
"""The code of the error with which the mod replies if pruw refuses a tensor. Flower's are small."""


def examples(reply: RecordDict, key: str) -> float:
    """The number of examples that a reply to `train` reports."""
    counts = [record[key] for record in reply.metric_records.values() if key in record]
    if len(counts) != 1 or isinstance(counts[0], list) or not 0 <= counts[0] < math.inf:
        raise InputError(f"train must report {key!r} in one MetricRecord, as a number from 0")
    return float(counts[0])


def digest(purpose: str, *parts: object) -> bytes:
    return hashlib.sha256(json.dumps([f"pruw/flower/{purpose}", *parts]).encode()).digest()
