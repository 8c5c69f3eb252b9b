"""A round of NVIDIA FLARE's homomorphic aggregation in one process, with no network and no disk.

The parts and their settings are those of FLARE's own `FedAvgRecipeWithHE`, and the keys those that
its provisioning makes. Only the ciphertexts are counted and carried.
"""

import argparse
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import tenseal
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.aggregators.weighted_aggregation_helper import WeightedAggregationHelper
from nvflare.app_opt.he.homomorphic_encrypt import deserialize_nested_dict, serialize_nested_dict
from nvflare.app_opt.he.model_decryptor import HEModelDecryptor
from nvflare.app_opt.he.model_encryptor import HEModelEncryptor
from nvflare.lighter.impl.he import HEBuilder

TOLERANCE = 1e-4


class Round:
    """The three parties' steps, and the seconds that each has taken."""

    def __init__(self) -> None:
        keys = HEBuilder()
        keys.initialize(None, None)
        self.server_keys = tenseal.context_from(keys.get_serialized_context())
        client_keys = tenseal.context_from(keys.get_serialized_context(is_client=True))
        self.encryptor = HEModelEncryptor(encrypt_layers=["w"], weigh_by_local_iter=False)
        self.decryptor = HEModelDecryptor()
        self.encryptor.tenseal_context = self.decryptor.tenseal_context = client_keys
        self.total = WeightedAggregationHelper(weigh_by_local_iter=False)
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[step] += time.perf_counter() - began

    def encrypt(self, weights: np.ndarray) -> bytes:
        with self._timed("write"):
            encrypted, _ = self.encryptor.encryption({"w": weights}, FLContext())
            return bytes(serialize_nested_dict(encrypted)["w"])

    def add(self, client: str, update: bytes) -> None:
        with self._timed("add"):
            self.total.add(deserialize_nested_dict({"w": update}, self.server_keys), 1.0, client, 0)

    def mean(self) -> bytes:
        with self._timed("add"):
            return bytes(serialize_nested_dict(self.total.get_result())["w"])

    def decrypt(self, model: bytes) -> np.ndarray:
        with self._timed("read"):
            decrypted = self.decryptor.decryption({"w": model}, {"w": True}, FLContext())
            return np.asarray(decrypted["w"], np.float32)


def main() -> None:
    parser = argparse.ArgumentParser("bench/homomorphic", description=__doc__)
    parser.add_argument("--parameters", type=int, default=1_000_000, help="in the model")
    parser.add_argument("--clients", type=int, default=20, help="in the round")
    args = parser.parse_args()
    if min(args.parameters, args.clients) < 1:
        parser.error("this needs a parameter and a client")
    logging.disable(logging.INFO)
    results = np.random.default_rng().random((args.clients, args.parameters), np.float32) - 0.5
    expected = results.mean(axis=0)

    one = Round()
    for client, weights in enumerate(results):
        update = one.encrypt(weights)
        one.add(str(client), update)
    model = one.mean()
    for _ in results:
        if not np.allclose(one.decrypt(model), expected, rtol=0, atol=TOLERANCE):
            raise RuntimeError("the decrypted model is not the mean of the clients' weights")

    steps = " + ".join(f"{1e3 * seconds:,.0f}" for seconds in one.seconds.values())
    sizes = f"{len(update) / 1e3:,.0f} KB | {len(model) / 1e3:,.0f} KB"
    print("| a round | write + add + read | up | down |\n| --- | --- | --- | --- |")
    print(f"| {1e3 * sum(one.seconds.values()):,.0f} ms | {steps} | {sizes} |")


if __name__ == "__main__":
    main()
