"""A site that adds its number to the model in every round, and has one mishap on the way."""

import json
import sys
from pathlib import Path

import nvflare.client as flare

import pruw
import pruw.nvflare
from pruw.nvflare._protocol import PUBLISHED, SEALED, SINCE

home, number = Path(sys.argv[1]), int(sys.argv[2])
flare.init()
trainer = pruw.Trainer(home / "trainer.key", state=home / "state")
trained, read_bytes = [], []

if number == 1:
    flare.receive()
    flare.send(flare.FLModel(params={SEALED: b"no update"}, meta={SINCE: "never"}))

while pruw.nvflare.receive(trainer):
    trained.append(trainer.version)
    read_bytes.append(len(flare.receive().params[PUBLISHED]))
    weights = trainer.weights()
    weights["w"][:4] += number
    pruw.nvflare.send(trainer, weights, 1)
    if number == 2 and trainer.version == 1:
        # It loses its state, and with it the version that the next read's changes are from.
        trainer.close()
        trainer = pruw.Trainer(home / "trainer.key")

seen = {"trained": trained, "read_bytes": read_bytes, "last": trainer.weights()["w"][:5].tolist()}
seen["own_traffic"] = trainer.usage.sent_bytes + trainer.usage.received_bytes
(home / "seen.json").write_text(json.dumps(seen))
