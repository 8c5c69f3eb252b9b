"""Guarded models: sealed updates, published reads and cohorts."""

import subprocess
import sys

import numpy as np
import pytest

import pruw
from pruw import Outcome

ZEROS = {"w": np.zeros(4, np.float32)}
ONES = {"w": np.ones(4, np.float32)}


@pytest.fixture
def guarded(create):
    return create(ZEROS, guarded=True)


def informed(model, key, **options):
    trainer = pruw.Trainer(key, **options)
    trainer.receive(model.conductor.publish())
    return trainer


def test_a_trainer_needs_no_way_to_the_nodes(create):
    model = create({"w": np.zeros(400, np.float32)}, guarded=True, write_rate=0.05, min_updates=2)
    trainers = [informed(model, key) for key in model.owner.enroll_all(["a", "b"])]
    whole = model.conductor.publish()
    step = np.zeros(400, np.float32)
    step[8:12] = [1, 2, 3, 4]
    files = [trainers[0].seal({"w": step}, 0.25), trainers[1].seal_trained({"w": 3 * step}, 0.75)]
    receipts = [model.conductor.stage(file) for file in files]
    assert receipts == [trainer.last_sealed for trainer in trainers]
    assert trainers[0].last_sealed.norm == pytest.approx(0.25 * 30**0.5)
    assert model.conductor.commit().included == sorted(receipt.id for receipt in receipts)

    changes = model.conductor.publish(since=trainers[0].since)
    assert len(changes) < len(whole) / 2
    for trainer, receipt in zip(trainers, receipts, strict=True):
        synced = trainer.receive(changes)
        assert (synced.version, synced.settled) == (1, {receipt: Outcome("included")})
        assert np.array_equal(trainer.weights()["w"], 2.5 * step)
        assert trainer.usage == pruw.Usage(0, 0)


def test_a_trainer_can_also_talk_to_the_nodes(guarded):
    trainer = guarded.enrolled("a")
    trainer.sync()
    receipt = trainer.submit_trained(ONES, 0.5)
    guarded.conductor.commit()
    assert trainer.sync().settled == {receipt: Outcome("included")}
    assert trainer.weights()["w"].tolist() == [0.5] * 4
    assert [node.caught for node in guarded.owner.status().nodes] == [[]] * 4


def test_sealing_again_after_a_restart_gives_the_same_file(guarded, tmp_path):
    key = guarded.owner.enroll("a")
    with informed(guarded, key, state=tmp_path / "state") as trainer:
        sealed = trainer.seal(ONES)
    with pruw.Trainer(key, state=tmp_path / "state") as trainer:
        assert trainer.seal(ONES) == sealed == trainer.sealed(*trainer.in_flight)
    assert guarded.conductor.stage(sealed) == guarded.conductor.stage(bytearray(sealed))
    guarded.conductor.commit()
    assert guarded.pull()["w"].tolist() == [1] * 4


def test_a_platform_can_keep_the_model_itself(guarded):
    trainer = guarded.enrolled("a")
    trainer.receive(guarded.conductor.publish(values=False))
    assert trainer.version is None
    guarded.conductor.stage(trainer.seal_trained({"w": np.full(4, 3.0)}, 0.5, start=ONES))
    guarded.conductor.commit()
    assert guarded.pull()["w"].tolist() == [1] * 4


def test_wrong_files_are_refused(guarded, create):
    trainer = guarded.enrolled("a")
    with pytest.raises(pruw.InputError, match="read the model first"):
        trainer.seal(ONES)
    old = guarded.conductor.publish()
    trainer.receive(old)
    sealed = trainer.seal(ONES)
    other = create(ZEROS, guarded=True).conductor
    for conductor, wrong in (guarded.conductor, sealed[:-1]), (other, sealed):
        with pytest.raises(pruw.InputError, match="sealed update is refused"):
            conductor.stage(wrong)
    guarded.conductor.stage(sealed)
    guarded.conductor.commit()
    new = guarded.conductor.publish()
    for wrong in new[:-1] + bytes([new[-1] ^ 1]), other.publish(), b"":
        with pytest.raises(pruw.PruwError):
            trainer.receive(wrong)
    assert trainer.version == 0
    trainer.receive(new)
    with pytest.raises(pruw.ConflictError, match="has seen version 1"):
        trainer.receive(old)
    with pytest.raises(pruw.InputError, match="published: give the file's bytes, not a str"):
        trainer.receive("published.bin")
    with pytest.raises(pruw.InputError, match="since: give a whole number"):
        guarded.conductor.publish(-1)


def test_an_incomplete_cohort_is_dropped_and_keeps_nothing_of_its_step(guarded):
    keys = guarded.owner.enroll_all(["a", "b"], cohort="one", cohort_size=2)
    keys += guarded.owner.enroll_all(["c", "d"], cohort="two", cohort_size=2)
    trainers = [informed(guarded, key) for key in keys]
    receipts = [guarded.conductor.stage(trainer.seal(ONES, 0.25)) for trainer in trainers[:3]]
    staged = {cohort.name: cohort.staged for cohort in guarded.conductor.status().cohorts}
    assert staged == {"one": 2, "two": 1}
    assert guarded.conductor.commit().dropped == {receipts[2].id: "incomplete_cohort"}
    assert guarded.owner.rounds()[0].cohorts == ["one"]

    published = guarded.conductor.publish(since=0)
    settled = [trainer.receive(published).settled for trainer in trainers[2:]]
    assert settled == [{receipts[2]: Outcome("dropped", "incomplete_cohort")}, {}]
    for trainer in trainers[2:]:
        guarded.conductor.stage(trainer.seal(ZEROS))
    assert len(guarded.conductor.commit().included) == 2
    assert guarded.pull()["w"].tolist() == [0.5] * 4


def test_planning_and_a_rotation_take_the_option(model, tmp_path):
    (plan,) = pruw.plan(1_000_000, 5, guarded=True, spare=1)
    assert (plan.scheme, plan.rules["guarded"]) == ("direct", True)
    with pytest.raises(pruw.PlanError, match="4"):
        pruw.plan(1_000_000, 3, guarded=True)

    assert not model.owner.key.guarded
    with pytest.raises(pruw.InputError, match="is not guarded"):
        model.conductor.publish()
    model.round((ONES, 1))
    owner = model.owner.rotate(tmp_path / "new", guarded=True)
    assert owner.key.guarded
    trainer = pruw.Trainer(owner.enroll("a"))
    trainer.receive(pruw.Conductor(owner.conductor_key).publish())
    assert trainer.weights()["w"].tolist() == [1] * 4


def test_trainers_go_through_the_conductor_and_contact_no_node(guarded, tmp_path):
    guarded.owner.conductor_key.save(tmp_path / "conductor.key")
    line = "conduct --key conductor.key --listen 127.0.0.1:0 --close-after-updates 2"
    command = [sys.executable, "-m", "pruw", *line.split(), "--log-level", "error"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as service:
        try:
            url = service.stdout.readline().split()[-1]
            trainers = [pruw.Trainer(key, via=url) for key in guarded.owner.enroll_all(["a", "b"])]
            receipts = [trainer.submit(ONES, 0.5) for trainer in trainers]
            assert trainers[0].wait(receipts[0]) == Outcome("included")
            assert trainers[1].sync().settled == {receipts[1]: Outcome("included")}
            assert trainers[1].weights()["w"].tolist() == [1] * 4
            with pytest.raises(pruw.UnavailableError, match="contacts no node"):
                trainers[0].status()
        finally:
            service.kill()
    with pytest.raises(pruw.UnavailableError, match="through the conductor"):
        trainers[0].sync()
