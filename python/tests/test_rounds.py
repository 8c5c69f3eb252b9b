"""Mixed rounds, terms, and nodes that catch up or have lost rounds."""

import hashlib
import json
import shutil
import struct
import subprocess
import sys
import tarfile
from pathlib import Path
from urllib.request import Request, urlopen

import numpy as np
import pytest

import pruw

pytestmark = pytest.mark.filterwarnings("ignore:going on without:pruw.PruwWarning")

RELEASE_1 = Path(__file__).parents[2] / "migrations/fixtures/data1-key1-state1"
ZEROS = {"w": np.zeros(400)}


def spike(place):
    return {"w": 1.0 * (np.arange(400) == place)}, 1.0


def written(model):
    return {int(place): value for place, value in enumerate(model.pull()["w"]) if value}


@pytest.mark.parametrize("scheme", ["direct", "case1"])
def test_a_mixed_model_adds_up_and_a_rotation_keeps_or_ends_the_mix(create, tmp_path, scheme):
    options = {"scheme": scheme, "mix": True, "write_rate": 0.05, "min_updates": 2}
    model = create(ZEROS, **options)
    plan = model.owner.key.plan
    assert plan.rules["mix"] and plan.mix_groups >= 2
    assert {plan} == set(pruw.plan(400, 4, **options))
    model.round(spike(3), spike(3), spike(250))
    assert written(model) == {3: 2, 250: 1}

    kept = model.owner.rotate(tmp_path / "kept")
    assert kept.key.plan == plan
    plain = kept.rotate(tmp_path / "plain", mix=False)
    assert (plain.key.plan.rules["mix"], plain.key.plan.mix_groups) == (False, 0)
    model.owner = plain.rotate(tmp_path / "again", mix=True)
    assert model.owner.key.plan == plan
    assert written(model) == {3: 2, 250: 1}


def test_a_mix_that_cannot_be_is_refused(create):
    with pytest.raises(pruw.PlanError, match="too few nodes to mix"):
        create(ZEROS, mix=True, write_rate=0.05, collusion=2)
    with pytest.raises(pruw.InputError, match=r"mix.*boolean"):
        create(ZEROS, mix="yes")


def send_rows(key, indices):
    """Sends zeros at these indices to round 1 of a mixed model, as docs/develop/wire.md has it."""
    q = 2**31 - 1
    prefix = b"pruw/1/commitment" + bytes.fromhex(key["instance"]) + struct.pack("<Q", 1)
    numbers = range(1, len(key["nodes"]) + 1)
    shares = [[index * pow(a, -1, q) % q for index in indices] for a in numbers]
    # The salt, the masks and the values are all zeros.
    private = [bytes(48 + 4 * len(indices)) + np.array(own, "<u4").tobytes() for own in shares]
    hashed = [prefix + struct.pack("<I", a) + own for a, own in zip(numbers, private, strict=True)]
    public = b"PRU2" + b"".join(hashlib.sha256(own).digest() for own in hashed)
    for node, own in zip(key["nodes"], private, strict=True):
        url = f"{node['url']}/v1/models/{key['model']}/rounds/1/updates"
        headers = {"Authorization": f"Bearer {node['token']}"}
        headers["Content-Type"] = "application/octet-stream"
        urlopen(Request(url, public + own, headers)).close()


def test_a_commit_counts_the_rows_that_it_skips(create):
    model = create(ZEROS, mix=True, write_rate=0.25)
    key = json.loads((model.keys / "trainer.key").read_text())
    # The first three indices are past the end of the model.
    send_rows(key, [400, 401, 402, *range(key["params"]["written"] - 3)])
    model.trainer().submit(*spike(7))
    with pytest.warns(pruw.PruwWarning, match="were skipped") as caught:
        committed = model.conductor.commit()
    assert committed.skipped_rows == 3
    assert str(caught[0].message).startswith("3 row(s)")
    assert written(model) == {7: 1}


def test_an_update_under_other_terms_is_dropped(create):
    model = create(ZEROS, min_updates=2)
    odd = model.trainer()
    receipt = odd.submit(*spike(1), terms=b"a" * 32)
    for _ in range(2):
        model.trainer().submit(*spike(2), terms=b"b" * 32)
    assert model.conductor.commit().dropped == {receipt.id: "other_terms"}
    assert odd.outcome(receipt) == pruw.Outcome("dropped", "other_terms")
    assert written(model) == {2: 2}


def miss_two_rounds(cluster, model, node):
    cluster.kill(node)
    for place in (1, 2):
        model.trainer().submit(*spike(place))
        # Refused requests are tried again for a moment, and would give the node its rounds after
        # all. Those of a process end with it.
        commit = [sys.executable, "-m", "pruw", "commit", "--key", model.keys / "conductor.key"]
        subprocess.run(commit, check=True, capture_output=True)
    cluster.restart(node)
    assert model.conductor.status().nodes[node - 1].state == "behind"


@pytest.mark.parametrize("mix", [False, True])
def test_a_node_that_was_down_catches_up_in_a_commit_or_in_heal(create, mix):
    with pruw.LocalCluster(4) as cluster:
        model = create(ZEROS, on=cluster, spare=1, write_rate=0.05, mix=mix)
        miss_two_rounds(cluster, model, 4)
        model.trainer().submit(*spike(3))
        assert model.conductor.commit().caught_up == [4]

        miss_two_rounds(cluster, model, 1)
        model.trainer().submit(*spike(3))
        assert pruw.Conductor(model.owner.conductor_key, heal=False).commit().caught_up == []
        assert model.conductor.heal() == [1]
        assert model.conductor.heal() == []
        assert model.owner.verify().findings == []
        assert written(model) == {1: 2, 2: 2, 3: 2}


def test_a_repair_that_accepts_loss_says_what_it_gave_up(create, tmp_path):
    with pruw.LocalCluster(3, dir=tmp_path / "nodes") as cluster:
        model = create(ZEROS, on=cluster, spare=1, write_rate=0.01)
        model.round(spike(0))
        assert model.owner.repair(accept_loss=True) == pruw.Repaired(1, [], [])
        miss_two_rounds(cluster, model, 3)
        cluster.kill(1)
        shutil.rmtree(tmp_path / "nodes/node-1/data")
        cluster.restart(1)
        with pytest.raises(pruw.InconsistentError, match="accept-loss"):
            model.owner.repair()
        repaired = model.owner.repair(accept_loss=True)
        assert (repaired.version, repaired.lost) == (1, pruw.Lost(2, applied_rounds=2, updates=2))
        model.round(spike(5))
        assert written(model) == {0: 1, 5: 1}


def test_after_a_restore_an_update_of_a_lost_round_is_reported(create, tmp_path):
    with pruw.LocalCluster(2, dir=tmp_path / "nodes") as cluster:
        model = create(ZEROS, on=cluster, write_rate=0.01)
        trainer = model.trainer()
        receipt = trainer.submit(*spike(0))
        for node in (1, 2):
            cluster.kill(node)
            (tmp_path / f"nodes/node-{node}/data/RESTORED").touch()
            cluster.restart(node)
        with pytest.raises(pruw.PruwError, match="pruw restored"):
            model.conductor.commit()
        keys = {"conductor": False, "trainer": False}
        assert model.owner.restored(reached=2) == pruw.Restored(3, keys, None)
        assert trainer.outcome(receipt) == pruw.Outcome("dropped", "lost")
        model.round(spike(5))
        assert written(model) == {5: 1}
        assert model.owner.status().open_round.waits_for[0].reason == "updates"


def test_a_repair_pairs_the_nodes_of_release_1(tmp_path):
    folder = tmp_path / "nodes"
    pruw.LocalCluster(6, dir=folder).close()
    for data in folder.glob("node-*/data"):
        shutil.rmtree(data)
    with tarfile.open(RELEASE_1 / "nodes.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    with pruw.LocalCluster(dir=folder) as cluster:
        owner = pruw.Owner(RELEASE_1 / "owner.key").reissue(tmp_path / "keys", cluster=cluster.file)
        assert owner.status().unpaired == [1, 2, 3, 4, 5, 6]
        assert owner.repair().paired == [1, 2, 3, 4, 5, 6]
        assert owner.status().unpaired == []


def test_the_owner_finds_reads_and_undoes_a_round_that_ruined_the_model(create):
    model = create({"w": np.zeros(4, np.uint8)})
    model.round(({"w": np.ones(4)}, 1.0))
    for _ in range(2):
        model.trainer().submit({"w": np.array([255, 0, 0, 0])})
    model.conductor.commit()
    with pytest.raises(pruw.TensorError, match="pruw verify"):
        model.pull()
    assert model.owner.verify().out_of_range == [pruw.OutOfRange("w", since=2, last_good=1)]
    with pytest.warns(pruw.PruwWarning, match="out of range"):
        assert model.owner.pull()["w"].tolist() == [511, 1, 1, 1]
    assert model.owner.pull(at=1)["w"].tolist() == [1] * 4
    for wrong, words in [(-1, "whole number"), (7, "is at version 2")]:
        with pytest.raises(pruw.InputError, match=words):
            model.owner.rollback(to=wrong)
    assert model.owner.rollback(to=1) == 3
    assert model.pull()["w"].tolist() == [1] * 4
    assert [listed.rolled_back_to for listed in model.owner.rounds()] == [1, None, None]
    assert model.conductor.commit(3).rolled_back_to == 1
