"""A site's two calls, which take the place of `nvflare.client.receive` and `send`."""

from collections.abc import Mapping

import nvflare.client as flare

from .._errors import ConflictError, InputError, warn
from .._tensors import Tensors
from .._trainer import Trainer
from ._protocol import FINISH, PUBLISHED, SEALED, SINCE


def receive(trainer: Trainer) -> bool:
    """Wait for a round to train in, and bring the trainer's copy up to date for it.

    Returns False when the job ends. After a whole job, the copy is its last model.
    """
    while flare.is_running():
        published = (flare.receive().params or {}).get(PUBLISHED)
        if published is None:
            raise InputError("the task has no published read: the server must run PruwRounds")
        version = _take_in(trainer, published)
        if flare.get_task_name() == FINISH:
            _answer(trainer, None)
            return False
        if version is None:
            _answer(trainer, None)
            continue
        # The round has stayed open, or the site has crashed. A second update would be refused.
        waiting = [receipt for receipt in trainer.in_flight if receipt.round == version + 1]
        if not waiting:
            return True
        _answer(trainer, trainer.sealed(waiting[0]))
    return False


def send(
    trainer: Trainer, weights: Tensors, weight: float, metrics: Mapping[str, float] | None = None
) -> None:
    """Seal the change from the copy to `weights`, and send it to the server.

    `weight` is the site's share of all examples. The site chooses it, since a server that set all
    weights but one to 0 would make the round's sum a single update. `metrics` go in the clear.
    """
    _answer(trainer, trainer.seal_trained(weights, weight), metrics)


def _take_in(trainer: Trainer, published: bytes) -> int | None:
    """The version that was read, or None if this trainer cannot go on from the file."""
    try:
        synced = trainer.receive(published)
    except ConflictError as error:
        warn([f"the site has no model for this task, and asks for another read: {error}"])
        return None
    # After a read without values, a site would train from an old version round after round.
    return synced.version if synced.exact else None


def _answer(
    trainer: Trainer, sealed: bytes | None, metrics: Mapping[str, float] | None = None
) -> None:
    params = {} if sealed is None else {SEALED: sealed}
    flare.send(
        flare.FLModel(params=params, metrics=dict(metrics or {}), meta={SINCE: trainer.since})
    )
