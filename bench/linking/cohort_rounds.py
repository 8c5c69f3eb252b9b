"""Rounds of a guarded model whose trainers may be in cohorts: on real nodes, or in the clear."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from federation import Array, ClearTrainers
from node_view import Exchange, opened_rows, real_by_permuted, tap

import pruw

ROW = 4
WRITE_RATE = 0.05


class Closed(NamedTuple):
    """What a node with a trainer's key learns of a round."""

    included: list[int]
    counts: Array
    """How often each row was written."""
    sums: Array
    """What was added to each row."""


class Rounds(Protocol):
    def close(self, deltas: dict[int, Array], weight: float) -> Closed:
        """Closes a round to which these trainers have sent their changes."""


class InTheClear:
    """Trainer t is in cohort t // `size`. No real member `keeps_dropped` updates."""

    def __init__(self, model: Array, trainers: int, size: int, keeps_dropped: bool = False) -> None:
        self.trainers = ClearTrainers(trainers, (len(model) // ROW, ROW), WRITE_RATE)
        self.size = size
        self.keeps_dropped = keeps_dropped

    def close(self, deltas: dict[int, Array], weight: float) -> Closed:
        present = np.bincount([trainer // self.size for trainer in deltas])
        included = sorted(own for own in deltas if present[own // self.size] == self.size)
        for dropped in deltas.keys() - included if self.keeps_dropped else ():
            self.trainers.residuals[dropped] += weight * deltas[dropped].reshape(-1, ROW)
        counts, sums = self.trainers.round(((own, deltas[own]) for own in included), weight)
        return Closed(included, counts, sums)


@dataclass(frozen=True)
class OnNodes:
    trainers: list[pruw.Trainer]
    reader: pruw.Trainer
    conductor: pruw.Conductor
    traffic: list[Exchange]
    """What the conductor sends node 1."""
    real_rows: Array

    def close(self, deltas: dict[int, Array], weight: float) -> Closed:
        self.traffic.clear()
        for trainer, change in deltas.items():
            self.trainers[trainer].submit({"w": change}, weight)
        committed = self.conductor.commit()
        included = sorted(int(committed.keys[update]) for update in committed.included)
        rows = self.real_rows[opened_rows(self.traffic)]
        before = self.reader.weights()["w"]
        self.reader.sync()
        sums = (self.reader.weights()["w"] - before).reshape(-1, ROW)
        return Closed(included, np.bincount(rows, minlength=len(sums)), sums)


@contextmanager
def on_nodes(model: Array, trainers: int, size: int) -> Iterator[OnNodes]:
    """Four local nodes, with the same cohorts as `InTheClear`."""
    with (
        pruw.LocalCluster(4) as cluster,
        tap(cluster.urls[0]) as (url, traffic),
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=pruw.PruwWarning),
    ):
        options: pruw.PlanOptions = {"guarded": True, "write_rate": WRITE_RATE}
        owner = pruw.Owner.create(cluster, "digits", {"w": model}, folder, **options)
        tapped = Path(folder, "conductor.key")
        tapped.write_text(tapped.read_text().replace(f'"{cluster.urls[0]}"', f'"{url}"'))
        keys = []
        for first in range(0, trainers, size):
            names = [str(number) for number in range(first, first + size)]
            keys += owner.enroll_all(names, cohort=f"from-{first}", cohort_size=size)
        reader = pruw.Trainer(owner.trainer_key)
        reader.sync()
        key = json.loads(Path(folder, "trainer.key").read_text())
        # A guarded model's permutation is of rows.
        key["params"]["segment_size"] //= ROW
        members = [pruw.Trainer(own) for own in keys]
        yield OnNodes(members, reader, pruw.Conductor(tapped), traffic, real_by_permuted(key))
