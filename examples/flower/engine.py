"""Flower's two engines behind a SuperLink of their own, which talks to this machine only."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

APP = Path(__file__).parent
START_SECONDS = 120

Config = Mapping[str, str | int]


def environment(home: Path) -> dict[str, str]:
    """Switches off telemetry, update checks and run-time installs, for Flower and for Ray."""
    # Without this file Ray asks the cloud metadata addresses where it runs, usage stats or not.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        **os.environ,
        "HOME": str(home),
        "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(sys.path),
        "FLWR_HOME": str(home),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        # Despite its name, this keeps Ray on loopback on any system.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "OMP_NUM_THREADS": "1",
    }


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return int(free.getsockname()[1])


def _pairs(config: Config) -> str:
    return " ".join(f"{name}={json.dumps(value)}" for name, value in config.items())


@contextmanager
def _service(home: Path, command: list[str]) -> Iterator[int]:
    """Run a SuperLink or a SuperNode on a free port of loopback, with its files in `home`."""
    port = _free_port()
    command = [*command, "--insecure", "--host", "127.0.0.1", "--port", str(port)]
    home.mkdir(exist_ok=True)
    log = home / "service.log"
    with log.open("w") as out:
        process = subprocess.Popen(command, env=environment(home), stdout=out, stderr=out)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _listens(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start")
            time.sleep(0.2)
        yield port
    except Exception:
        print(f"== {log}\n{log.read_text()}", file=sys.stderr)
        raise
    finally:
        process.terminate()
        process.wait()


@contextmanager
def superlink(home: Path, supernodes: Sequence[Config] = ()) -> Iterator[None]:
    """Run a SuperLink with a SuperNode for each node config. Without any, it simulates them."""
    with ExitStack() as stack:
        command = ["flower-superlink", *([] if supernodes else ["--simulation"])]
        address = f"127.0.0.1:{stack.enter_context(_service(home, command))}"
        (home / "config.toml").write_text(
            f'[superlink]\ndefault = "own"\n[superlink.own]\naddress = "{address}"\n'
            "insecure = true\n"
        )
        for number, config in enumerate(supernodes):
            command = ["flower-supernode", "--superlink", address, "--node-config", _pairs(config)]
            stack.enter_context(_service(home / f"supernode-{number}", command))
        yield


def run(home: Path, config: Config, app: Path = APP, simulated: int = 0) -> list[dict[str, float]]:
    """`flwr run` an app on that SuperLink, and return each round's metrics.

    `simulated` is the number of nodes, if the SuperLink simulates them.
    """
    history = home / "history.json"
    history.unlink(missing_ok=True)
    command = ["flwr", "run", str(app), "--stream", "--run-config"]
    command += [_pairs({**config, "history": str(history)})]
    if simulated:
        command += [
            "--federation-config",
            f"num-supernodes={simulated} client-resources-num-cpus=1",
        ]
    subprocess.run(command, env=environment(home), stdout=sys.stderr, check=True)
    if not history.exists():
        raise RuntimeError("the Flower run failed: its log is above")
    rounds: list[dict[str, float]] = json.loads(history.read_text())
    return rounds
