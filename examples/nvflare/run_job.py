"""Train a guarded model in NVIDIA FLARE's simulator. No site holds more than four of the digits."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import train_site
from nvflare.job_config.api import FedJob
from nvflare.job_config.script_runner import FrameworkType, ScriptRunner

import pruw
from pruw.nvflare import PruwRounds

DIGITS = {"site-1": "0 1 2", "site-2": "3 4 5", "site-3": "6 7 8 9"}


def build_job(folder: Path, owner: pruw.Owner, rounds: int) -> FedJob:
    """Keys stay out of the job, which passes through the server. It names only their paths."""
    job = FedJob(name="digits", min_clients=len(DIGITS))
    job.to_server(PruwRounds(folder / "keys" / "conductor.key", rounds))
    for site, digits in DIGITS.items():
        home = folder / site
        home.mkdir()
        owner.enroll(site).save(home / "trainer.key")
        arguments = f"--home {home} --digits {digits}"
        job.to(ScriptRunner(train_site.__file__, arguments, framework=FrameworkType.RAW), site)
    return job


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10, help="to train for")
    args = parser.parse_args()
    with pruw.LocalCluster(4) as cluster, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        initial = {"w": np.zeros((784, 10), np.float32)}
        owner = pruw.Owner.create(
            cluster, "digits", initial, folder / "keys", guarded=True, write_rate=0.2
        )
        job = build_job(folder, owner, args.rounds)
        job.simulator_run(str(folder / "workspace"), threads=len(DIGITS))

        with pruw.Trainer(owner.key) as reader:
            version = reader.sync().version
            images, labels = (array[: train_site.TEST_IMAGES] for array in train_site.load())
            score = train_site.accuracy(reader.weights(), images, labels)
    print(f"version {version} has an accuracy of {score:.1%}")


if __name__ == "__main__":
    main()
