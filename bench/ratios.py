"""Time rounds of pruw beside Flower's SecAgg+, and print the ratios."""

import argparse
import json
import statistics
import subprocess
from typing import Any

from secagg import time_round

SHARES = 7
# Each scheme's nodes, and the parameters in one of its segments.
SETUPS = {"case1": (7, 100), "direct": (3, None), "case2": (11, 200)}


def pruw_round(args: argparse.Namespace, scheme: str) -> dict[str, Any]:
    nodes, per_segment = SETUPS[scheme]
    command = [args.pruw, "bench", "--json", f"--scheme={scheme}", f"--nodes={nodes}"]
    command += [f"--parameters={args.parameters}", f"--clients={args.clients}"]
    command += [f"--rounds={args.rounds}"] + ["--tls"] * args.tls
    if per_segment:
        command.append(f"--segments={max(1, args.parameters // per_segment)}")
    report: dict[str, Any] = json.loads(subprocess.check_output(command))
    return report


def row(name: str, own: dict[str, Any], flower: dict[str, float]) -> str:
    times = "".join(
        f"{1e3 * own[key]:>12.1f} ms{flower[key] / own[key]:>7.1f}x"
        for key in ("round_s", "per_client_s")
    )
    sizes = "".join(f"{own[key] / 1e3:>10.1f} KB" for key in ("upload_bytes", "download_bytes"))
    return f"{name:<18}{times}{sizes}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--pruw", required=True, help="the pruw binary")
    parser.add_argument("--parameters", type=int, default=1_000_000)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=9, help="rounds to take the median of")
    parser.add_argument("--tls", action="store_true", help="use TLS for pruw")
    args = parser.parse_args()
    if args.clients < SHARES or min(args.parameters, args.rounds) < 1:
        parser.error(f"this needs a parameter, a round, and {SHARES} clients for SecAgg+'s shares")

    rounds = [time_round(args.parameters, args.clients, SHARES) for _ in range(args.rounds)]
    flower = {key: statistics.median(one[key] for one in rounds) for key in rounds[0]}
    rows = [row("Flower SecAgg+", flower, flower)]
    for scheme, (nodes, _) in SETUPS.items():
        rows.append(row(f"{scheme}, {nodes} nodes", pruw_round(args, scheme), flower))
    print(f"{'':<18}{'a round':>15}{'ratio':>8}{'a client':>15}{'ratio':>8}{'up':>13}{'down':>13}")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
