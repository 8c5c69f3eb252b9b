import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pruw

# Flower reads these when it is imported.
os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")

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

    def enrolled(self, name, **options):
        return pruw.Trainer(self.owner.enroll(name), **options)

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


@pytest.fixture(autouse=True)
def flower_home(tmp_path, monkeypatch):
    """Where `PruwMod` keeps its files by default."""
    monkeypatch.setenv("FLWR_HOME", str(tmp_path / "flwr"))
    return tmp_path / "flwr"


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


@pytest.fixture(scope="session")
def deployment(tmp_path_factory):
    """A run on Flower's deployment engine in which a ClientApp is killed, and its log."""
    log = tmp_path_factory.mktemp("deployment") / "log"
    command = [sys.executable, Path(__file__).parents[2] / "bench/flower_deployment.py", "--kill"]
    command += ["--parameters", "1200", "--write-rate", "0.25"]
    with log.open("w") as out, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=out) as run:
        yield run, log


@pytest.fixture(scope="session", autouse=True)
def early_deployment(request):
    """That run mostly waits, a whole minute for the killed app, so it goes on beside the others."""
    if any("deployment" in item.fixturenames for item in request.session.items):
        request.getfixturevalue("deployment")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "deployment" in item.fixturenames)
