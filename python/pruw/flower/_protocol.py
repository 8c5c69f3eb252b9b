"""What the strategy and the mod tell each other, in one ConfigRecord of a message.

A trainer's weight is its share of the round's examples, which is known only when all have trained.
So a round has two messages: one to train, and one with the total, upon which the trainers submit.
"""

import math

from flwr.app import RecordDict

from .._errors import InputError

RECORD = "pruw"
"""The record's name."""

MODEL = "model"
"""The model's name."""
VERSION = "version"
"""The model's version when the server sampled the nodes."""
ARRAYS_KEY = "arrays-key"
"""The name under which the app expects the model."""
WEIGHT_KEY = "weight-key"
"""The metric in which the app reports its examples."""
TOTAL = "total-examples"
"""Only in the second message: the examples of all that have trained."""

SENT = "sent-bytes"
RECEIVED = "received-bytes"
"""In the reply to it: what the trainer has exchanged with the nodes since its last such reply."""


def examples(reply: RecordDict, key: str) -> float:
    """The number of examples that a reply to `train` reports."""
    counts = [record[key] for record in reply.metric_records.values() if key in record]
    if len(counts) != 1 or isinstance(counts[0], list) or not 0 <= counts[0] < math.inf:
        raise InputError(f"train must report {key!r} in one MetricRecord, as a number from 0")
    return float(counts[0])
