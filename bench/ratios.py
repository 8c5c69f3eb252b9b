"""Time rounds of pruw beside Flower's SecAgg+, and print the ratios."""

import argparse
import json
import statistics
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from secagg import time_round
from trainers import Federation, time_rounds

import pruw

SHARES = 7
PHASES = ["submit_s", "commit_s", "read_s"]
Figures = dict[str, float]


@dataclass(frozen=True)
class Setup:
    """A cluster and a scheme."""

    nodes: int
    options: pruw.PlanOptions
    per_segment: int | None = None
    """The parameters in a segment."""

    def sized(self, parameters: int) -> pruw.PlanOptions:
        if self.per_segment is None:
            return self.options
        return {**self.options, "segments": max(1, parameters // self.per_segment)}


GUARDED = {
    f"guarded-{percent}": Setup(4, {"guarded": True, "write_rate": percent / 100})
    for percent in (1, 5, 15)
}
"""By their write rates in percent. The others write 1%."""
SETUPS = {
    **GUARDED,
    "mixed": Setup(4, {"scheme": "direct", "mix": True}),
    "direct": Setup(3, {"scheme": "direct"}),
    "case1": Setup(7, {"scheme": "case1"}, per_segment=100),
    "case2": Setup(11, {"scheme": "case2"}, per_segment=200),
}
TRAINERS = {
    "durable": "Python, with state files",
    "python": "Python, with no state file",
    "sampled": "Python, a tenth taking part",
    "bench": "pruw bench",
}


def flower(args: argparse.Namespace) -> Figures:
    rounds = [time_round(args.parameters, args.clients, SHARES) for _ in range(3)]
    return {key: statistics.median(one[key] for one in rounds) for key in rounds[0]}


def own(args: argparse.Namespace, trainers: str, setup: Setup) -> Figures:
    options = setup.sized(args.parameters)
    if trainers != "bench":
        everyone = args.clients * (10 if trainers == "sampled" else 1)
        durable = trainers != "python"
        federation = Federation(
            args.parameters, everyone, args.clients, args.rounds, durable, args.tls
        )
        return time_rounds(federation, setup.nodes, options)
    command = [args.pruw, "bench", "--json", f"--nodes={setup.nodes}"]
    for name, value in options.items():
        command.append(f"--{name.replace('_', '-')}={str(value).lower()}")
    command += [f"--parameters={args.parameters}", f"--clients={args.clients}"]
    command += [f"--rounds={args.rounds}"] + ["--tls"] * args.tls
    figures: Figures = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    return figures


def row(name: str, runs: list[Figures], flowers: list[Figures]) -> str:
    """Medians over the runs. Each ratio is taken within one run."""
    ratios = [other["round_s"] / run["round_s"] for run, other in zip(runs, flowers, strict=True)]

    def median(key: str) -> float:
        return statistics.median(run[key] for run in runs)

    phases = [f"{1e3 * median(phase):,.0f}" for phase in PHASES if phase in runs[0]]
    cells = [
        name,
        f"{1e3 * median('round_s'):,.0f} ms",
        " + ".join(phases),
        f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})",
        f"{median('upload_bytes') / 1e3:,.0f} KB",
        f"{median('download_bytes') / 1e3:,.0f} KB",
    ]
    return f"| {' | '.join(cells)} |"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "bench/run", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--pruw", required=True, help="the pruw binary")
    add("--parameters", type=int, default=1_000_000, help="in the model")
    add("--clients", type=int, default=20, help="in each round")
    add("--rounds", type=int, default=9, help="to take the median of")
    add("--runs", type=int, default=1, help="how often to repeat it all")
    add("--trainers", nargs="+", choices=TRAINERS, default=["durable"], help="to time")
    add("--setups", nargs="+", choices=SETUPS, default=list(GUARDED), help="to time")
    add("--tls", action="store_true", help="use TLS for pruw")
    args = parser.parse_args()
    if args.clients < SHARES or min(args.parameters, args.rounds, args.runs) < 1:
        parser.error(f"this needs a parameter, a round, and {SHARES} clients for SecAgg+'s shares")
    return args


def main() -> None:
    args = arguments()
    baseline = "Flower's SecAgg+"
    timers: dict[str, Callable[[], Figures]] = {baseline: partial(flower, args)}
    for trainers in args.trainers:
        for name in args.setups:
            label = f"{TRAINERS[trainers]}: {name}, {SETUPS[name].nodes} nodes"
            timers[label] = partial(own, args, trainers, SETUPS[name])
    runs = [{name: timer() for name, timer in timers.items()} for _ in range(args.runs)]
    print("| | a round | write + commit + read | times faster | up | down |")
    print("| --- " * 6 + "|")
    for name in timers:
        print(row(name, [run[name] for run in runs], [run[baseline] for run in runs]))


if __name__ == "__main__":
    main()
