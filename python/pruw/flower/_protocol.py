"""What the strategy and the mod tell each other, in records of a message.

A trainer's weight is its share of the round's examples, which is known only when all have trained.
So a Flower round has two messages: one to train, and one with the total, upon which the trainers
submit. The nodes' round stays open until enough have submitted, so it can see several attempts.
"""

import hashlib
import json
import math

from flwr.app import Array, ArrayRecord, RecordDict

from .._errors import InputError

RECORD = "pruw"
"""The name of the ConfigRecord that has the entries below."""
FILE = "pruw.file"
"""For a guarded model, the ArrayRecord with a published read or a sealed update."""
SERVER_MODEL = "pruw.model"
"""The ArrayRecord with the model, if the server keeps that."""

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
GROUP = "cohort"
"""Only in the second message: a digest of who they are, and of each one's examples."""
INTRODUCE = "introduce"
"""Only in a message that asks for no more than the site's name, to find its cohort."""
READER = "reader"
"""Only with the server's own model: the proof that it has a reader's key."""

NAME = "name"
"""In a guarded site's replies: its enrolled name, which its sealed updates show too."""
SINCE = "since"
"""In a guarded site's replies: what to publish its next read since, unless it needs all."""
TENSORS = "tensors"
"""Only in a reply to `train` that leaves trained tensors out: a keyed digest of the others."""

SENT = "sent-bytes"
RECEIVED = "received-bytes"
"""In every reply: what the trainer exchanged with the nodes for that message, or as files."""

TENSOR_REFUSED = 1000
"""The code of the error with which the mod replies if pruw refuses a tensor. Flower's are small."""


def examples(reply: RecordDict, key: str) -> float:
    """The number of examples that a reply to `train` reports."""
    counts = [record[key] for record in reply.metric_records.values() if key in record]
    if len(counts) != 1 or isinstance(counts[0], list) or not 0 <= counts[0] < math.inf:
        raise InputError(f"train must report {key!r} in one MetricRecord, as a number from 0")
    return float(counts[0])


def without(content: RecordDict, names: set[str]) -> RecordDict:
    return RecordDict({name: record for name, record in content.items() if name not in names})


def enclose(file: bytes) -> ArrayRecord:
    """A file as an array, which Flower sends in chunks and stores once for all who get it."""
    # With a type of its own, a mod that takes it for weights fails and does not change it.
    return ArrayRecord({FILE: Array("uint8", (len(file),), FILE, file)})


def enclosed(content: RecordDict, what: str) -> bytes:
    array = content.array_records.get(FILE, ArrayRecord()).get(FILE)
    if array is None:
        raise InputError(f"the message lacks {what}: is the key of a guarded model on both sides?")
    return bytes(array.data)


def digest_of_arrays(record: ArrayRecord) -> str:
    # Flower's `object_id` is cached, and leaves the arrays unfit for pickling.
    listed = [
        [name, own.stype, hashlib.sha256(own.data).hexdigest()] for name, own in record.items()
    ]
    return digest("arrays", listed).hex()


def digest(purpose: str, *parts: object) -> bytes:
    return hashlib.sha256(json.dumps([f"pruw/flower/{purpose}", *parts]).encode()).digest()
