"""The server's workflow, which is the model's conductor."""

import os
from typing import Any

from nvflare.app_common.abstract.fl_model import FLModel
from nvflare.app_common.workflows.model_controller import ModelController

from .._conductor import Conductor
from .._errors import PruwError, TooFewUpdatesError, whole_number
from .._key import StrPath
from ._protocol import FINISH, PUBLISHED, SEALED, SINCE, TRAIN

TRIES = 3
"""How often the sites are asked for one round's updates before the job fails."""


class PruwRounds(ModelController):  # type: ignore[misc]
    """Runs rounds of a guarded model among all connected sites, and never sees the model."""

    def __init__(self, conductor_key: StrPath, num_rounds: int, timeout: int = 0) -> None:
        """`conductor_key` is a file on the server. The job holds only its path.

        The job adds `num_rounds` to whatever version the model has. After `timeout` seconds, a
        round goes on without the sites that have not answered; with 0 it waits for all.
        """
        super().__init__(persistor_id="", ignore_result_error=True)
        # FLARE writes a job's configuration from the attributes that are named like the arguments.
        self.conductor_key = os.fspath(conductor_key)
        self.num_rounds = whole_number("num_rounds", num_rounds)
        self.timeout = whole_number("timeout", timeout)
        self._since: dict[str, int | None] = {}

    def add_to_fed_job(self, job: Any, ctx: Any, **kwargs: Any) -> None:
        """Keep FLARE from copying this package into the job, as it does with a user's own code."""
        job.job.app_packages.append("pruw")
        super().add_to_fed_job(job, ctx, **kwargs)

    def run(self) -> None:
        conductor = Conductor(self.conductor_key)
        for number in range(self.num_rounds):
            if not self.abort_signal.triggered:
                self._run_round(conductor, number)
        if not self.abort_signal.triggered:
            self._ask_sites(conductor, FINISH, self.num_rounds)

    def _run_round(self, conductor: Conductor, number: int) -> None:
        for tries_left in reversed(range(TRIES)):
            for site, answer in self._ask_sites(conductor, TRAIN, number).items():
                self._stage(conductor, site, answer)
            if self.abort_signal.triggered:
                return
            try:
                closed = conductor.commit()
            except TooFewUpdatesError as error:
                if not tries_left:
                    raise
                self.warning(f"asking the sites again: {error}")
            else:
                self.info(f"version {closed.version} has {len(closed.included)} updates")
                return

    def _ask_sites(self, conductor: Conductor, task: str, number: int) -> dict[str, FLModel]:
        """Send all sites one read that is good for each of them, and return their answers."""
        sites = self.sample_clients()
        known = [since for site in sites if (since := self._since.get(site)) is not None]
        since = min(known, default=None) if len(known) == len(sites) else None
        data = FLModel(
            params={PUBLISHED: conductor.publish(since)},
            current_round=number,
            total_rounds=self.num_rounds,
        )
        answers = self.send_model_and_wait(task, data, sites, timeout=self.timeout)
        by_site = {answer.meta["client_name"]: answer for answer in answers}
        for site, answer in by_site.items():
            self._since[site] = _version_or_none(answer.meta.get(SINCE))
        return by_site

    def _stage(self, conductor: Conductor, site: str, answer: FLModel) -> None:
        """One site's bad file must not end the others' training."""
        if answer.metrics:
            self.info(f"{site} reports {answer.metrics}")
        sealed = answer.params.get(SEALED) if isinstance(answer.params, dict) else None
        if sealed is None:
            self.warning(f"{site} has sent no sealed update")
            return
        try:
            conductor.stage(sealed)
        except PruwError as error:
            self.warning(f"the update of {site} is left out: {error}")


def _version_or_none(told: object) -> int | None:
    return told if isinstance(told, int) and 0 <= told < 2**63 else None
