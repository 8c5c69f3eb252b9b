"""The owner."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from . import _native
from ._errors import InputError, warn, whole_number
from ._forms import refuse_training_checkpoint
from ._key import Key, StrPath, as_key
from ._local import LocalCluster
from ._plan import PlanOptions, encode
from ._results import (
    Finding,
    Lost,
    OutOfRange,
    Repaired,
    Restored,
    RoundSummary,
    Spending,
    Status,
    Verified,
    build,
    build_all,
    parse_rounds,
    parse_status,
)
from ._tensors import Tensors, Weights, find_ties, in_form, to_native


def _names(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class Owner:
    """Creates, verifies, repairs, rolls back, rotates and deletes a model, and manages its keys.

    Run one of these at a time for a model. Each may be interrupted and run again.
    """

    def __init__(self, key: Key | StrPath, *, timeout: float = 30) -> None:
        """Take an owner's key. No node is contacted yet."""
        self.key = as_key(key)
        self._timeout = timeout
        self._native = _native.Owner(self.key._native, timeout)

    @classmethod
    def create(
        cls,
        cluster: LocalCluster | StrPath,
        name: str,
        weights: Tensors,
        out: StrPath,
        *,
        frozen: str | Iterable[str] = (),
        ranges: Mapping[str, float] | None = None,
        tied: Mapping[str, str] | None = None,
        always: str | Iterable[str] = (),
        timeout: float = 30,
        **options: Unpack[PlanOptions],
    ) -> "Owner":
        """Put a model on the nodes, and write its three keys into the folder `out`.

        Args:
            cluster: A local cluster, or the path of a `cluster.toml`.
            name: The model's name on the nodes.
            weights: A state dict, arrays in a list or in nested dicts, or the path of a
                checkpoint. Trainers get them back in the same form.
            out: The folder for `owner.key`, `trainer.key` and `conductor.key`.
            frozen: Tensors that are not trained, and come back unchanged. `*` matches any text.
            ranges: The largest magnitude that a tensor may reach, by name or pattern.
            tied: For a tensor that shares its values with another, that one's name. By default,
                those of `weights` that are the same memory.
            always: Tensors whose changes go into every update, as BatchNorm's statistics do.
            timeout: The seconds that a node may be silent.
            options: The scheme, rates and the rest of `PlanOptions`.
        """
        refuse_training_checkpoint(weights)
        tensors = to_native(weights)
        choices = (
            _names(frozen),
            dict(ranges or {}),
            find_ties(weights) if tied is None else dict(tied),
            _names(always),
        )
        file = cluster.file if isinstance(cluster, LocalCluster) else cluster
        key, warnings = _native.Owner.create(
            file, name, tensors, out, encode(options), choices, timeout
        )
        warn(warnings)
        return cls(Key(key), timeout=timeout)

    @property
    def trainer_key(self) -> Key:
        """The key that trainers share."""
        return Key(self._native.trainer_key())

    @property
    def conductor_key(self) -> Key:
        """The conductor's key."""
        return Key(self._native.conductor_key())

    def enroll(
        self, name: str, *, cohort: str | None = None, cohort_size: int | None = None
    ) -> Key:
        """A trainer's own key, good for one update a round. The same name gives the same key.

        In a guarded model it can join a `cohort`, which takes part once it has `cohort_size`
        members. A round then includes an update of each of them, or of none, and a member keeps
        nothing of a submit that is dropped.
        """
        return self.enroll_all([name], cohort=cohort, cohort_size=cohort_size)[0]

    def enroll_all(
        self, names: Iterable[str], *, cohort: str | None = None, cohort_size: int | None = None
    ) -> list[Key]:
        """Enroll many trainers with one request to each node, and return their keys in order."""
        if cohort is None and cohort_size is None:
            return [Key(key) for key in self._native.enroll_all(_names(names))]
        if cohort is None or cohort_size is None:
            raise InputError("cohort and cohort_size go together")
        size = whole_number("cohort_size", cohort_size)
        keys, warnings = self._native.enroll_in_cohort(_names(names), cohort, size)
        warn(warnings)
        return [Key(key) for key in keys]

    def revoke(self, name: str) -> None:
        """End a key for good: an enrolled trainer's, or `trainer`, the shared one."""
        self._native.revoke(name)

    def reissue(self, out: StrPath, *, cluster: StrPath | None = None) -> "Owner":
        """Write the three keys into the folder `out` again, and return their owner.

        With a `cluster.toml`, they get its addresses, certificates and admin tokens.
        """
        return type(self)(Key(self._native.reissue(out, cluster)), timeout=self._timeout)

    def list_keys(self) -> dict[str, bool]:
        """The names of the model's keys, each with whether it is revoked."""
        return dict(json.loads(self._native.keys()))

    def verify(self) -> Verified:
        """Check that the nodes' storage is sound and consistent."""
        data = json.loads(self._native.verify())
        findings = build_all(Finding, data["findings"])
        out_of_range = build_all(OutOfRange, data["out_of_range"])
        return build(Verified, data, findings=findings, out_of_range=out_of_range)

    def pull(self, *, at: int | None = None, flat: bool = False) -> Weights | Any:
        """The current model, or version `at`, as `Trainer.weights` gives it.

        Values out of range are no error here. Their tensor comes with a warning, and as float64
        if its own dtype cannot hold them.
        """
        tensors, warnings = self._native.pull(None if at is None else whole_number("at", at))
        warn(warnings)
        return in_form(tensors, flat=flat)

    def rollback(self, to: int) -> int:
        """Give the model the values of version `to` again, and return its new version.

        This takes one more round. Keys stay valid, and trainers go on.
        """
        version, warnings = self._native.rollback(whole_number("to", to))
        warn(warnings)
        return version

    def repair(self, *, accept_loss: bool = False) -> Repaired:
        """Rebuild every node that is behind, damaged or empty.

        If too few nodes still hold the last rounds, `accept_loss` gives those up and goes on from
        the last version that can be decoded. Every node must answer, and no conductor may run.
        """
        data = json.loads(self._native.repair(accept_loss))
        lost = build(Lost, data["lost"]) if data["lost"] else None
        lists = {name: build_all(Finding, data[name]) for name in ("repaired", "remaining")}
        return build(Repaired, data, lost=lost, **lists)

    def restored(self, *, reached: int | None = None) -> Restored:
        """Get the model going again after all its nodes were restored from a backup.

        `reached` is the highest version that the model had before, or any higher number. Without
        it, up to 1,000 rounds are taken to be lost; a model with a privacy budget needs it.
        """
        data = json.loads(self._native.restored(reached))
        return build(Restored, data, privacy=data["privacy"] and build(Spending, data["privacy"]))

    def rotate(
        self,
        out: StrPath,
        *,
        ranges: Mapping[str, float] | None = None,
        always: str | Iterable[str] = (),
        drop_staged: bool = False,
        weights: Tensors | None = None,
        frozen: str | Iterable[str] = (),
        tied: Mapping[str, str] | None = None,
        **options: Unpack[PlanOptions],
    ) -> "Owner":
        """Move the model to new permutations and keys, and return its owner under the new key.

        All old keys end, and enrolled trainers get new ones in `out/enrolled`. `ranges`, `always`
        and `options` change only what they name. With `drop_staged`, updates in the open round are
        dropped; otherwise they are an error.

        `weights` take the place of the model's, and may have other tensors or shapes. A tensor that
        keeps its name keeps its options, and `frozen` and `tied` add to those as in `create`.
        """
        tensors = None
        if weights is not None:
            refuse_training_checkpoint(weights)
            tensors = to_native(weights)
            tied = find_ties(weights) if tied is None else tied
        choices = (_names(frozen), dict(ranges or {}), dict(tied or {}), _names(always))
        key, warnings = self._native.rotate(out, encode(options), tensors, choices, drop_staged)
        warn(warnings)
        return type(self)(Key(key), timeout=self._timeout)

    def abort_rotation(self) -> None:
        """Give up an interrupted rotation, and go on with the old keys."""
        self._native.abort_rotation()

    def status(self) -> Status:
        """The state of the model at each node."""
        return parse_status(self._native.status())

    def rounds(self, *, before: int | None = None, limit: int = 20) -> list[RoundSummary]:
        """Up to `limit` closed rounds below `before`, newest first, with who submitted."""
        return parse_rounds(self._native.rounds(before, limit))

    def delete(self, *, without: Iterable[int] = ()) -> None:
        """Remove the model from every node, or from all but those that are gone for good."""
        self._native.delete([whole_number("without", node) for node in without])

    def __repr__(self) -> str:
        return f"Owner({self.key})"
