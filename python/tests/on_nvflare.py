"""`pruw.nvflare` in FLARE's simulator, on real nodes. The part `nvflare` runs this file."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from nvflare.job_config.api import FedJob
from nvflare.job_config.script_runner import FrameworkType, ScriptRunner

import pruw
from pruw.nvflare import PruwRounds

HERE = Path(__file__).parent
PARAMETERS = 10_000


def test_the_example_learns_digits_that_no_site_has_together():
    example = HERE.parents[1] / "examples/nvflare/run_job.py"
    output = subprocess.check_output([sys.executable, example], text=True, timeout=600)
    version, percent = re.search(r"version (\d+) has an accuracy of ([\d.]+)%", output).groups()
    assert int(version) == 10
    assert float(percent) > 75


def test_each_training_counts_once_through_a_bad_file_and_a_lost_state(tmp_path):
    rounds = 4
    homes = {number: tmp_path / f"site-{number}" for number in (1, 2)}
    with pruw.LocalCluster(4) as cluster:
        initial = {"w": np.ones(PARAMETERS, np.float32)}
        owner = pruw.Owner.create(
            cluster, "sums", initial, tmp_path / "keys", guarded=True, write_rate=0.01
        )
        job = FedJob(name="sums", min_clients=len(homes))
        job.to_server(PruwRounds(tmp_path / "keys/conductor.key", rounds))
        script = str(HERE / "nvflare_job/unruly_site.py")
        for number, home in homes.items():
            home.mkdir()
            owner.enroll(home.name).save(home / "trainer.key")
            job.to(ScriptRunner(script, f"{home} {number}", framework=FrameworkType.RAW), home.name)
        job.simulator_run(str(tmp_path / "workspace"), threads=len(homes))
        assert owner.status().version == rounds

    # Either mishap leaves a round with one update, so it stays open and the other site sends again.
    for home in homes.values():
        seen = json.loads((home / "seen.json").read_text())
        assert seen["trained"] == list(range(rounds))
        assert seen["last"] == [1 + 3 * rounds] * 4 + [1]
        assert seen["read_bytes"][0] > 4 * PARAMETERS > 10 * seen["read_bytes"][-1]
        assert seen["own_traffic"] == 0
    log = (tmp_path / "workspace/server/log.txt").read_text()
    assert "the update of site-1 is left out" in log
    assert log.count("asking the sites again") == 2
    assert not list(tmp_path.glob("workspace/**/custom/pruw"))
