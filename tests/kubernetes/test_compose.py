"""The Compose file, as Compose itself reads it, through the steps of docs/run/kubernetes.md."""

import graphlib
import json
import re
from pathlib import Path
from typing import Any

from containers import ROOT, Container, assert_trained, fetch, run


def unescaped(line: list[str]) -> list[str]:
    """`docker compose config` writes a dollar sign twice."""
    return [word.replace("$$", "$") for word in line]


def container_of(service: dict[str, Any], folder: Path) -> Container:
    assert service["read_only"]
    [owned] = re.findall(r"RUN install -d .*", (ROOT / "Dockerfile").read_text())
    mounts = [(folder / "hosts", "/etc/hosts", True)]
    for volume in service["volumes"]:
        is_read_only = volume.get("read_only", False)
        # Anywhere else, a new volume would belong to root.
        assert is_read_only or volume["target"] in owned.split()
        (folder / volume["source"]).mkdir(exist_ok=True)
        mounts.append((folder / volume["source"], volume["target"], is_read_only))
    args = unescaped(service["command"] or [])
    container = Container(args, service.get("environment", {}), mounts)
    container.entrypoint = service["entrypoint"] or container.entrypoint
    return container


def test_the_services_train_the_sample_model_also_after_a_restart(tmp_path: Path) -> None:
    file = ROOT / "deploy/compose.yaml"
    config = run("docker-compose", "--file", file, "--profile=*", "config", "--format=json")
    services = json.loads(config)["services"]
    (tmp_path / "hosts").write_text("".join(f"127.0.0.1 {name}\n" for name in services))
    containers = {name: container_of(service, tmp_path) for name, service in services.items()}
    needs = {name: service.get("depends_on", {}) for name, service in services.items()}
    order = [name for name in graphlib.TopologicalSorter(needs).static_order() if name != "pruw"]
    lasting = [name for name in order if "restart" in services[name]]
    page = (ROOT / "docs/run/kubernetes.md").read_text()
    steps = re.findall(r"^docker compose run --rm pruw ([^#\n]*)", page, re.MULTILINE)

    for version in (1, 2):
        for name in order:
            if name in lasting:
                containers[name].start()
            else:
                containers[name].run()
            if "healthcheck" in services[name]:
                containers[name].exec(*unescaped(services[name]["healthcheck"]["test"][1:]))
        for step in steps:
            containers["pruw"].run(*step.split())
        assert_trained(tmp_path / "work", version)
        token = containers["conductor"].run("conduct", "--print-token").strip()
        [port] = services["conductor"]["ports"]
        assert fetch(f"http://{port['host_ip']}:{port['target']}/v1/rounds/{version}", token)
        for name in lasting:
            containers[name].stop()
