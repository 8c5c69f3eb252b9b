"""The model as Flower's ArrayRecords."""

from collections.abc import Mapping
from logging import INFO

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common import log

from .._errors import InputError
from .._tensors import Weights


def to_record(weights: Weights) -> ArrayRecord:
    names = list(weights)
    # An app takes numbered arrays by position, and a checkpoint file may list "10" before "2".
    if set(names) == set(numbers := [str(number) for number in range(len(names))]):
        names = numbers
    record = ArrayRecord()
    for name in names:
        array = weights[name]
        # Flower stores arrays as .npy, which has no bfloat16.
        record[name] = Array(array.astype(np.float32) if array.dtype.name == "bfloat16" else array)
    return record


def trained_arrays(
    records: Mapping[str, ArrayRecord], arrays_key: str, tensors: set[str]
) -> dict[str, Array]:
    """The model's part of a reply to `train`, which may also hold such as an optimiser's state."""
    if not records:
        raise InputError("train must reply with an ArrayRecord, and gave none")
    if len(records) == 1:
        return dict(*records.values())
    arrays = dict(records.get(arrays_key, {}))
    missing = tensors - arrays.keys()
    for name, record in records.items():
        if name == arrays_key:
            continue
        if not record.keys() <= missing:
            log(INFO, "pruw: the ArrayRecord %r is no part of the model, and is not sent", name)
        elif record.keys().isdisjoint(arrays):
            arrays.update(record)
        else:
            raise InputError(
                f"two ArrayRecords of train's reply could be the model: call it {arrays_key!r}"
            )
    if not arrays:
        raise InputError(f"no ArrayRecord of train's reply is the model: call it {arrays_key!r}")
    return arrays
