"""The three roles, the local cluster and the command, as a Python program uses them."""

import json
import multiprocessing
import os
import pickle
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import pruw

ONES = {"w": np.ones(4, np.float32)}


def python(*args, **options):
    return subprocess.Popen([sys.executable, *args], stdout=subprocess.PIPE, text=True, **options)


def test_the_manuals_first_program_runs(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/train/python.md").read_text()
    program = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    assert python("-c", program, cwd=tmp_path).communicate()[0] == "[1. 2. 3. 4.]\n"


@pytest.mark.parametrize("scheme", ["case1", "direct"])
def test_a_state_file_carries_the_residual_across_restarts(create, tmp_path, scheme):
    model = create({"w": np.zeros(12)}, scheme=scheme, write_rate=0.25)
    wanted = np.arange(1.0, 13.0)
    for number, delta in enumerate([wanted, 0 * wanted, 0 * wanted, 0 * wanted], 1):
        with model.trainer(state=tmp_path / "state") as trainer:
            with pytest.raises(pruw.InputError, match="in use"):
                model.trainer(state=tmp_path / "state")
            assert trainer.sync() == pruw.Synced(number - 1, exact=True)
            receipt = trainer.submit({"w": delta})
            assert trainer.in_flight == [receipt] and trainer.usage.sent_bytes > 0
            assert trainer.wait(receipt, timeout=0.01) == pruw.Outcome("pending")
            assert model.conductor.commit(number) == pruw.Committed(number, [receipt.id], {})
            assert trainer.resume() == {receipt: pruw.Outcome("included")}
    assert model.pull()["w"].tolist() == wanted.tolist()
    assert [closed.version for closed in model.conductor.rounds(before=4, limit=2)] == [3, 2]
    with pytest.raises(pruw.InputError, match="closed"):
        trainer.sync()


def test_an_owner_enrolls_many_and_deletes_without_a_node(model):
    keys = model.owner.enroll_all(f"site-{number}" for number in (2, 1))
    assert [key.holder for key in keys] == ["site-2", "site-1"]
    assert pruw.Trainer(keys[1]).status().nodes[0].release == pruw.__version__
    model.owner.delete(without=[2])
    holders = [node.node for node in model.owner.status().nodes if node.state != "empty"]
    assert holders == [2]
    model.owner.delete()


def test_an_owner_enrolls_revokes_rotates_and_deletes(cluster, model, tmp_path):
    model.owner.enroll("clinic").save(tmp_path / "clinic.key")
    key = pruw.Key.from_bytes((tmp_path / "clinic.key").read_bytes())
    assert (key.role, key.holder, key.plan.scheme) == ("trainer", "clinic", "direct")
    pruw.Trainer(key).submit(ONES)
    model.conductor.commit()
    model.owner.revoke("clinic")
    assert model.owner.list_keys() == {"clinic": True, "conductor": False, "trainer": False}
    with pytest.raises(pruw.AccessError) as caught:
        pruw.Trainer(key).sync()
    assert caught.value.code == "key_revoked"

    assert model.owner.reissue(tmp_path / "again", cluster=cluster.file).status().version == 1
    stale = pruw.Trainer(tmp_path / "again/trainer.key")
    model.owner = model.owner.rotate(tmp_path / "new", scheme="case1")
    assert (model.owner.key.plan.scheme, model.owner.key.min_updates) == ("case1", 1)
    with pytest.raises(pruw.AccessError, match="rotat"):
        stale.sync()
    assert model.pull()["w"].tolist() == [1] * 4
    model.owner.delete()
    with pytest.raises(pruw.PruwError, match="no model named"):
        model.owner.status()


def test_a_lost_node_is_named_and_repaired(create, tmp_path):
    with pruw.LocalCluster(4, dir=tmp_path / "nodes", tls=True) as cluster:
        model = create(ONES, on=cluster, scheme="case1")
        trainer = model.trainer(timeout=5)
        trainer.sync()
        cluster.kill(3)
        with pytest.raises(pruw.UnavailableError, match="node 3") as caught:
            trainer.submit(ONES)
        assert (caught.value.nodes, caught.value.unsent) == ((3,), True)
        status = trainer.status()
        assert (status.available, status.nodes[2].state) == (False, "down")
        shutil.rmtree(tmp_path / "nodes/node-3/data")
        cluster.restart(3)
        assert [found.state for found in model.owner.verify().findings] == ["empty"]
        assert [found.node for found in model.owner.repair().repaired] == [3]
        trainer.submit(ONES)
        model.conductor.commit()
    with pruw.LocalCluster(dir=tmp_path / "nodes"):
        assert model.pull()["w"].tolist() == [2] * 4


def test_each_kind_of_mistake_has_its_exception(cluster, create, model, tmp_path):
    name, keys = model.owner.key.model, model.keys
    mistakes = [
        (pruw.FileError, "absent", lambda: pruw.Trainer(tmp_path / "absent")),
        (pruw.AccessError, "not a usable", lambda: pruw.Trainer(cluster.file)),
        (pruw.AccessError, "conductor key", lambda: pruw.Trainer(keys / "conductor.key")),
        (pruw.ConflictError, "exists", lambda: pruw.Owner.create(cluster, name, ONES, keys)),
        (pruw.TooFewUpdatesError, "stays open", model.conductor.commit),
        (pruw.PlanError, "too few nodes", lambda: create(ONES, scheme="case2")),
        (pruw.InputError, "writerate", lambda: create(ONES, writerate=0.1)),
        (pruw.InputError, "scheme.*case1", lambda: create(ONES, scheme="case3")),
        (pruw.InputError, "spare", lambda: create(ONES, spare=-1)),
        (pruw.InputError, "read_rate", lambda: create(ONES, read_rate=np.nan)),
        (pruw.InputError, "timeout", lambda: model.trainer(timeout=0)),
        (pruw.InputError, "sync first", model.trainer().weights),
        (pruw.InputError, "weight", lambda: model.trainer().submit(ONES, -1)),
        (pruw.TensorError, "shape", lambda: model.trainer().submit({"w": [1]})),
        (pruw.ClusterError, "too few nodes", lambda: pruw.LocalCluster(1)),
        (pruw.ClusterError, "1 to 4", lambda: cluster.kill(5)),
    ]
    for kind, message, mistake in mistakes:
        with pytest.raises(kind, match=message) as caught:
            mistake()
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), str(copy), vars(copy)) == (kind, str(caught.value), vars(caught.value))
    with pytest.raises(TypeError, match="secret"):
        pickle.dumps(model.owner.key)


def test_plans_are_those_of_the_command():
    plans = pruw.plan(100_000, 7, segments=np.int64(100), write_rate=0.02)
    line = "-m pruw plan --parameters 100000 --nodes 7 --segments 100 --write-rate 0.02 --json"
    printed = json.loads(python(*line.split()).communicate()[0])
    assert [plan.scheme for plan in plans] == ["case1", "case2", "direct"]
    for plan, entry in zip(plans, printed, strict=True):
        assert vars(plan).items() <= entry.items()
    assert [plan.scheme for plan in pruw.plan(1000, 3)] == ["direct"]
    with pytest.raises(pruw.PlanError):
        pruw.plan(1000, 3, scheme="case1")


def test_the_automatic_rate_is_chosen_at_create_and_kept_by_rotate(create, tmp_path):
    model = create({"w": np.zeros(120_000, np.float32)}, write_rate="auto")
    chosen = model.owner.key.plan
    assert [chosen] == pruw.plan(120_000, 4, scheme="direct", write_rate="auto", min_updates=1)
    assert [chosen] == pruw.plan(120_000, 4, scheme="direct", write_rate=0.17, read_rate=1)
    # Release 1 reads an owner's key only if the rate in it is a number.
    stored = json.loads((model.keys / "owner.key").read_text())["authority"]["choices"]
    assert (stored["write_rate"], stored["read_rate"]) == (0.17, 1)

    kept = model.owner.rotate(tmp_path / "kept")
    assert kept.key.plan == chosen
    narrow = kept.rotate(tmp_path / "narrow", write_rate=0.01, read_rate=0.03)
    assert narrow.key.plan.upload_bytes < chosen.upload_bytes / 10
    again = narrow.rotate(tmp_path / "again", write_rate="auto")
    assert again.rotate(tmp_path / "last").key.plan == chosen
    with pytest.raises(pruw.InputError, match='a number or "auto"'):
        pruw.plan(1000, 4, write_rate="most")


def test_a_call_that_waits_lets_other_threads_run(model):
    trainer = model.trainer()
    receipt = trainer.submit(ONES)
    threading.Timer(0.2, model.conductor.commit).start()
    assert trainer.wait(receipt, timeout=60).state == "included"


def test_threads_may_share_a_trainer(model):
    trainer = model.trainer()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda value: trainer.submit({"w": [value] * 4}), range(5)))
    model.conductor.commit()
    assert model.pull()["w"].tolist() == [10] * 4


def test_ctrl_c_ends_a_call_and_the_trainer_goes_on(model):
    trainer = model.trainer()
    receipt = trainer.submit(ONES)

    def handler(*_):
        assert model.conductor.status().staged == 1
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        trainer.wait(receipt)
    signal.signal(signal.SIGINT, previous)
    model.conductor.commit()
    assert trainer.outcome(receipt).state == "included"


@pytest.mark.parametrize("death", [signal.SIGINT, signal.SIGKILL])
def test_nodes_end_with_their_program(tmp_path, death):
    program = """
import pruw, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
with pruw.LocalCluster(2) as cluster:
    print(cluster.urls[0], flush=True)
    time.sleep(60)
"""
    child = python("-c", program, env={**os.environ, "TMPDIR": str(tmp_path)})
    host, port = child.stdout.readline().removeprefix("http://").split(":")
    with socket.create_connection((host, int(port)), timeout=60) as connection:
        connection.sendall(b"GET /health HTTP/1.1\r\nHost: node\r\n\r\n")
        assert connection.recv(1000).startswith(b"HTTP/1.1 200")
        child.send_signal(death)
        assert child.wait() == -death
        while connection.recv(1000):
            pass
    assert death == signal.SIGKILL or not list(tmp_path.iterdir())


def test_forked_trainers_draw_their_own_noise(model):
    """With equal noise, a node could subtract two updates. Equal updates would get one id."""
    inherited = model.trainer()
    inherited.submit(ONES)

    def child():
        with pytest.raises(pruw.InputError, match="fork"):
            inherited.sync()
        pruw.Trainer(model.keys / "trainer.key").submit(ONES)

    for _ in range(2):
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
    assert len(model.conductor.commit().included) == 3
