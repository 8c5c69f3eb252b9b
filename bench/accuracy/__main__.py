"""Train each task through real nodes and with dense FedAvg, and compare accuracy and bytes."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Literal

import torch

import pruw

from . import digits, lora, regression, report, runs
from .task import Task

TASKS: dict[str, Callable[[int], Task]] = {
    "mlp": digits.mlp,
    "cnn": digits.cnn,
    "lora": lora.lora,
    "lora-fit": lora.lora_fit,
    "regression": regression.regression,
}


def write_rate(text: str) -> float | Literal["auto"]:
    return "auto" if text == "auto" else float(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/accuracy/run",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="what to train")
    add("--write-rates", nargs="+", type=write_rate, default=[0.01, "auto"], help="to compare")
    add("--seeds", type=int, default=3, help="how many runs of each")
    add("--scheme", choices=["case1", "case2", "direct"], default="direct", help="of the model")
    add("--nodes", type=int, default=3, help="in the cluster")
    add("--mix", action="store_true", help="mix each round")
    add("--top", type=float, metavar="RATE", help="train from top reads at this read rate")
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
        return runs.Run([runs.Point(**point) for point in saved["curve"]], saved["warned"])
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
            options: pruw.PlanOptions = {"scheme": args.scheme, "write_rate": rate}
            if args.mix:
                options["mix"] = True
            if args.top is not None:
                options["read_rate"] = args.top
            named = {"seed": seed, "nodes": args.nodes, **options}
            label = ",".join([name, *(f"{key}={value}" for key, value in named.items())])
            train = partial(runs.private, task, seed, args.nodes, options, args.top is not None)
            by_rate.setdefault(str(rate), []).append(kept(args.keep, label, train))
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
