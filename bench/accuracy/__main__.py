"""Train each task as a guarded model on real nodes and with dense FedAvg, and compare them."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch

import pruw

from . import characters, digits, lora, rates, regression, report, runs
from .task import Task

TASKS: dict[str, Callable[[int], Task]] = {
    "mlp": digits.mlp,
    "cnn": digits.cnn,
    "lora": lora.lora,
    "lora-fit": lora.lora_fit,
    "regression": regression.regression,
    "long": characters.long,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/accuracy/run",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="what to train")
    add(
        "--write-rates",
        nargs="+",
        type=rates.parse,
        default=["auto", "planned", "0.05"],
        help=rates.parse.__doc__,
    )
    add("--seeds", type=int, default=3, help="how many runs of each")
    add("--keep", type=Path, metavar="FOLDER", help="save each run there, and skip those it has")
    add("--plot", type=Path, metavar="FILE", help="draw the scores against the bytes sent")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    return args


def kept(folder: Path | None, name: str, train: Callable[[], runs.Run]) -> runs.Run:
    """The run of this name in `folder`, or else a new one."""
    path = None if folder is None else folder / f"{name}.json"
    if path and path.exists():
        saved = json.loads(path.read_text())
        return runs.Run([runs.Point(**point) for point in saved.pop("curve")], **saved)
    run = train()
    print(f"{name}: {run.curve[-1].score:.3f}", file=sys.stderr)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(run)))
    return run


def compare(name: str, args: argparse.Namespace) -> report.Results:
    by_rate: dict[str, list[runs.Run]] = {}
    for seed in range(1, args.seeds + 1):
        task = TASKS[name](seed)
        run = kept(args.keep, f"{name},seed={seed},dense", partial(runs.dense, task, seed))
        by_rate.setdefault(report.DENSE, []).append(run)
        for rate in dict.fromkeys(args.write_rates):
            train = partial(runs.private, task, seed, rates.options_for(rate, task))
            run = kept(args.keep, f"{name},seed={seed},{rate}", train)
            by_rate.setdefault(rate, []).append(run)
    return report.Results(name, task.measure, by_rate)


def main() -> None:
    args = arguments()
    # The nodes need the other cores, and one thread gives the same sums on every run.
    torch.set_num_threads(1)
    try:
        results = [compare(name, args) for name in args.tasks]
    except pruw.PruwError as error:
        sys.exit(f"error: {error}")
    print(report.table(results))
    if args.plot:
        report.plot(results, args.plot)


if __name__ == "__main__":
    main()
