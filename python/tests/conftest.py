import itertools

import numpy as np
import pytest

import pruw

NAMES = (f"m{number}" for number in itertools.count())


class Model:
    """A model of which, by default, every update writes everything."""

    def __init__(self, cluster, folder, weights, **options):
        name = next(NAMES)
        self.keys = folder / name
        options = {"scheme": "direct", "write_rate": 1.0, "min_updates": 1, **options}
        self.owner = pruw.Owner.create(cluster, name, weights, self.keys, **options)
        self.conductor = pruw.Conductor(self.owner.conductor_key)

    def trainer(self, **options):
        return pruw.Trainer(self.owner.trainer_key, **options)

    def round(self, *updates):
        for delta, weight in updates:
            trainer = self.trainer()
            trainer.sync()
            trainer.submit(delta, weight)
        assert len(self.conductor.commit().included) == len(updates)

    def pull(self):
        trainer = self.trainer()
        trainer.sync()
        return trainer.weights()


@pytest.fixture(scope="session")
def cluster():
    with pruw.LocalCluster(4) as cluster:
        yield cluster


@pytest.fixture
def create(cluster, tmp_path):
    return lambda weights, on=cluster, **options: Model(on, tmp_path, weights, **options)


@pytest.fixture
def model(create):
    return create({"w": np.zeros(4, np.float32)})
