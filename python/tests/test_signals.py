"""A job that is preempted saves its trainer from a signal handler."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import pruw

ONES = {"w": [1.0] * 4}


@contextmanager
def handling(handler):
    """Runs `handler` once, in the middle of a call to the native module."""
    done = threading.Event()

    def once(_, frame):
        if frame.f_code.co_name == "wait" and "_trainer" in frame.f_code.co_filename:
            seen.append(frame.f_lasti)
            # Twice at one instruction is within the call, and not on the way to it.
            if seen[-2:] == [frame.f_lasti] * 2 and not done.is_set():
                done.set()
                handler()

    seen = []
    previous = signal.signal(signal.SIGALRM, once)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert done.is_set()


def test_a_handler_exports_the_state_and_the_wait_goes_on(model):
    trainer = model.trainer()
    receipt = trainer.submit(ONES)
    successor = model.trainer()

    def save():
        with pytest.raises(pruw.ConflictError, match="signal handler"):
            trainer.sync()
        successor.restore_state(trainer.export_state())
        model.conductor.commit()

    with handling(save):
        assert trainer.wait(receipt, timeout=60).state == "included"
    assert successor.resume() == {receipt: pruw.Outcome("included")}


def test_a_handler_closes_the_trainer_and_the_wait_ends(model, tmp_path):
    trainer = model.trainer(state=tmp_path / "state")
    receipt = trainer.submit(ONES)
    with handling(trainer.close), pytest.raises(pruw.InputError, match="closed"):
        trainer.wait(receipt, timeout=60)
    assert model.trainer(state=tmp_path / "state").in_flight == [receipt]


def test_the_state_can_be_saved_while_another_thread_waits(model):
    trainer = model.trainer()
    receipt = trainer.submit(ONES)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(trainer.wait, receipt, timeout=60)
        before = trainer.export_state()
        assert all(trainer.export_state() == before for _ in range(50))
        assert not waiting.done()
        model.conductor.commit()
    assert waiting.result().state == "included"
