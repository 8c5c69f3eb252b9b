"""The three ways in which a site gets the model for a message."""

from dataclasses import dataclass
from typing import Protocol

from flwr.app import ArrayRecord, RecordDict

from . import _protocol as protocol
from ._carried import CarriedSite
from ._records import to_record
from ._site import Site, moved_on


class Supply(Protocol):
    def to_train(self) -> ArrayRecord:
        """The model to train from. The site forgets any earlier training, unless this is late."""

    def to_evaluate(self) -> ArrayRecord:
        """The model to evaluate."""

    def conditions(self) -> list[str]:
        """What must be the same for all of a round's sites, so that they have the same model."""


@dataclass(frozen=True)
class FromNodes:
    """A model that is not guarded, which the site reads itself."""

    site: Site
    version: int
    top: bool

    def to_train(self) -> ArrayRecord:
        # Attempts of two runs cannot be compared, but versions can.
        if self.site.training() is not None and self.site.version() != self.version:
            raise moved_on()
        self.site.forget_training()
        version, weights = self.site.read(top=self.top)
        if version != self.version:
            raise moved_on()
        return to_record(weights)

    def to_evaluate(self) -> ArrayRecord:
        # Trained arrays that still wait are compared with the copy that they were trained from.
        return to_record(self.site.read(top=False, keep=self.site.training() is None)[1])

    def conditions(self) -> list[str]:
        return []


@dataclass(frozen=True)
class FromPublished:
    """A guarded model, in a read that the server carries and cannot open."""

    site: CarriedSite
    version: int
    content: RecordDict

    def to_train(self) -> ArrayRecord:
        arrays = self.to_evaluate()
        self.site.forget_training()
        return arrays

    def to_evaluate(self) -> ArrayRecord:
        published = protocol.enclosed(self.content, "a published read")
        return to_record(self.site.receive_model(published, self.version))

    def conditions(self) -> list[str]:
        return []


@dataclass(frozen=True)
class FromServer:
    """The server's own model, to which the nodes of a guarded model add up the changes."""

    site: CarriedSite
    version: int
    content: RecordDict

    def to_train(self) -> ArrayRecord:
        published = protocol.enclosed(self.content, "a published read")
        self.site.receive_outcomes(published, self.version)
        self.site.forget_training()
        # Before the app has them, since it may change them in place.
        self.site.keep_start(self.to_evaluate())
        return self.to_evaluate()

    def to_evaluate(self) -> ArrayRecord:
        return self.content.array_records[protocol.SERVER_MODEL]

    def conditions(self) -> list[str]:
        # Sites may get different reads, and nodes check the round that those lead to.
        records = protocol.without(self.content, {protocol.FILE}).array_records
        return [f"{name} {protocol.digest_of_arrays(records[name])}" for name in sorted(records)]
