"""Train on Flower through real pruw nodes and with dense FedAvg, and compare accuracy and bytes."""

import argparse
import json
import tempfile
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from typing import Literal

import engine
from mnist_app import task

import pruw

TRAINERS = 10
NODES = 4


@dataclass
class Curve:
    """After each round: the accuracy that the trainers measure, and one trainer's bytes so far."""

    accuracy: list[float]
    sent_bytes: list[int]
    received_bytes: list[int]
    final_accuracy: float
    """That of the model as its owner gets it."""


def dense(home: Path, rounds: int) -> Curve:
    history = engine.run(home, {"rounds": rounds, "trainers": TRAINERS}, simulated=TRAINERS)
    accuracy = [metrics["accuracy"] for metrics in history]
    # One model down and one up in a round. The download for evaluation is not counted.
    traffic = list(accumulate(round(metrics["model-bytes"]) for metrics in history))
    return Curve(accuracy, traffic, traffic, accuracy[-1])


def private(home: Path, rounds: int, rate: float | Literal["auto"] = "auto") -> Curve:
    keys = home / f"keys-{rate}"
    weights = task.initial_weights()
    with pruw.LocalCluster(NODES) as cluster:
        owner = pruw.Owner.create(cluster, "mnist", weights, keys, guarded=True, write_rate=rate)
        for key in owner.enroll_all(f"site-{number}" for number in range(TRAINERS)):
            key.save(keys / f"{key.holder}.key")
        paths = {
            "conductor-key": str(keys / "conductor.key"),
            "pruw-key": str(keys / "site-{partition-id}.key"),
        }
        config: engine.Config = {"rounds": rounds, "trainers": TRAINERS, **paths}
        history = engine.run(home, config, simulated=TRAINERS)
        if [metrics["pruw-included"] for metrics in history] != [TRAINERS] * rounds:
            raise RuntimeError("not every update was included: the log is above")
        reader = pruw.Trainer(keys / "owner.key")
        reader.sync()
        final = task.accuracy(list(reader.weights(flat=True).values()), task.test_data())
    sent, received = (
        list(accumulate(round(metrics[name] / TRAINERS) for metrics in history))
        for name in ("pruw-sent-bytes", "pruw-received-bytes")
    )
    return Curve([metrics["accuracy"] for metrics in history], sent, received, final)


def plot(curves: dict[str, Curve], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pruw"})
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    up, both = figure.subplots(1, 2, sharey=True)
    for name, curve in curves.items():
        percent = [100 * accuracy for accuracy in curve.accuracy]
        totals = map(sum, zip(curve.sent_bytes, curve.received_bytes, strict=True))
        up.plot([count / 1e6 for count in curve.sent_bytes], percent, label=name)
        both.plot([count / 1e6 for count in totals], percent)
    up.set(xlabel="MB sent by one trainer", ylabel="test accuracy, %")
    both.set(xlabel="MB sent and received by one trainer")
    for axes in (up, both):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    up.legend(loc="lower right")
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--also-rate", type=float, metavar="R", help="add a run at this write rate")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw accuracy against bytes")
    parser.add_argument("--json", action="store_true", help="print every round's figures")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")

    with tempfile.TemporaryDirectory() as folder, engine.superlink(home := Path(folder)):
        curves = {"pruw": private(home, args.rounds), "FedAvg": dense(home, args.rounds)}
        if args.also_rate is not None:
            curves[f"pruw at {args.also_rate:g}"] = private(home, args.rounds, args.also_rate)
    if args.json:
        print(json.dumps({name: asdict(curve) for name, curve in curves.items()}))
    else:
        for name, curve in curves.items():
            print(
                f"{name}: {curve.final_accuracy:.1%}; "
                f"one trainer sent {curve.sent_bytes[-1] / 1e6:.2f} MB "
                f"and received {curve.received_bytes[-1] / 1e6:.2f} MB"
            )
    if args.plot:
        plot(curves, args.plot)


if __name__ == "__main__":
    main()
