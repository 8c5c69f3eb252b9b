"""Rounds of Flower's SecAgg+ in one process, with no network, no disk and no training."""

import copy
import logging
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, cast

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"

import numpy as np
from flwr import common
from flwr.client.mod import secaggplus_mod
from flwr.common import ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.compat.common import recorddict_compat as compat
from flwr.server import Grid, LegacyContext, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow, constant
from flwr.supercore.task_identity import TaskIdentity
from numpy.typing import NDArray

RUN = 1
# At its default largest weight, Flower quantises finely enough for this.
EXAMPLES, TOLERANCE = 1000, 1e-4


def new_context(node: int) -> Context:
    return Context(RUN, node, {}, RecordDict(), {})


def blobs(content: RecordDict) -> Iterator[bytes]:
    """The arrays, keys and shares in a message."""
    for arrays in content.array_records.values():
        yield from (array.data for array in arrays.values())
    for config in content.config_records.values():
        for value in config.values():
            items = value if isinstance(value, list) else [value]
            yield from (item for item in items if isinstance(item, bytes))


@dataclass
class Client:
    """A client whose training is already done, and what the protocol has cost it."""

    context: Context
    weights: NDArray[np.float32]
    seconds: float = 0
    sent: int = 0
    received: int = 0

    def train(self, request: Message, _: Context) -> Message:
        parameters = common.ndarrays_to_parameters([self.weights])
        result = common.FitRes(common.Status(common.Code.OK, ""), parameters, EXAMPLES, {})
        return Message(compat.fitres_to_recorddict(result, keep_input=False), reply_to=request)

    def answer(self, shared: Message) -> Message:
        # The mod takes settings out of a message, and the workflow sends all clients the same.
        request = copy.copy(shared)
        request.content = RecordDict(dict(shared.content))
        for name, config in shared.content.config_records.items():
            request.content[name] = ConfigRecord(dict(config))
        self.received += sum(map(len, blobs(request.content)))
        self.seconds -= time.perf_counter()
        reply = secaggplus_mod(request, self.context, self.train)
        self.seconds += time.perf_counter()
        self.sent += sum(map(len, blobs(reply.content)))
        return reply


@dataclass
class Federation:
    """As much of a `Grid` as the workflow calls."""

    clients: dict[int, Client] = field(default_factory=dict)

    def send_and_receive(self, messages: Iterable[Message], **_: Any) -> list[Message]:
        return [self.clients[sent.metadata.dst_node_id].answer(sent) for sent in messages]


def time_round(parameters: int, clients: int, shares: int) -> dict[str, float]:
    """One checked round, with the fields of `pruw bench --json`."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = RUN
    start, *results = np.random.default_rng().random((clients + 1, parameters), np.float32) - 0.5
    federation, manager = Federation(), SimpleClientManager()
    grid = cast(Grid, federation)
    for node, weights in enumerate(results, start=100):
        federation.clients[node] = Client(new_context(node), weights)
        manager.register(GridClientProxy(node, grid, RUN))
    server = LegacyContext(new_context(1), strategy=FedAvg(), client_manager=manager)
    server.state[constant.MAIN_CONFIGS_RECORD] = ConfigRecord({constant.Key.CURRENT_ROUND: 1})
    model = compat.parameters_to_arrayrecord(common.ndarrays_to_parameters([start]), True)
    server.state[constant.MAIN_PARAMS_RECORD] = model

    began = time.perf_counter()
    SecAggPlusWorkflow(num_shares=shares, reconstruction_threshold=shares // 2 + 1)(grid, server)
    seconds = time.perf_counter() - began

    record = cast(ArrayRecord, server.state[constant.MAIN_PARAMS_RECORD])
    [mean] = common.parameters_to_ndarrays(compat.arrayrecord_to_parameters(record, True))
    if not np.allclose(mean, np.mean(results, axis=0), rtol=0, atol=TOLERANCE):
        raise RuntimeError("SecAgg+ did not give the mean of the clients' weights")
    costs = [(one.seconds, one.sent, one.received) for one in federation.clients.values()]
    names = ("per_client_s", "upload_bytes", "download_bytes")
    return {"round_s": seconds, **dict(zip(names, np.mean(costs, axis=0), strict=True))}
