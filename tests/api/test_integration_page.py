"""The commands in docs/train/integration.md, run as they stand but for the service's port."""

import json
import os
import re
import subprocess

from lab import PRUW, ROOT, free_ports, load


def values(text):
    """The JSON values that follow each other in `text`."""
    while text := text.strip():
        value, end = json.JSONDecoder().raw_decode(text)
        text = text[end:]
        yield value


def shape(value):
    """A JSON value, less the ids and times that differ between runs."""
    text = re.sub(r'"[0-9a-f]+…"|"[0-9a-f]{64}"', '"hash"', json.dumps(value, ensure_ascii=False))
    return json.loads(re.sub(r"\b\d{13}\b", "0", text))


def test_the_commands_take_a_model_through_a_round(lab):
    page = (ROOT / "docs/train/integration.md").read_text()
    page = page.replace("127.0.0.1:7399", f"127.0.0.1:{free_ports(1)}")
    page = page.partition("\n## A trainer in another language")[0]
    (_, serve), *blocks = re.findall(r"```(sh|json)\n(.*?)```", page, re.DOTALL)

    lab.cluster(5)
    lab.run("sample files")
    files = "--cluster nodes/cluster.toml --weights files/model.safetensors --out keys"
    lab.run(f"create digits {files} --guarded --spare 1")
    for name in ("ada", "ben"):
        lab.run(f"enroll {name} --key keys/owner.key")
    lab.start("conductor", serve.removeprefix("pruw "))
    script = "".join(text for kind, text in blocks if kind == "sh")
    environment = {"PATH": f"{PRUW.parent}:{os.environ['PATH']}"}
    command = ["bash", "-euo", "pipefail", "-c", script]
    ran = subprocess.run(command, cwd=lab.folder, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr

    shown = values("".join(text for kind, text in blocks if kind == "json"))
    assert list(map(shape, values(ran.stdout))) == list(map(shape, shown))
    assert json.loads(lab.run("status --key keys/owner.key --json"))["version"] == 1
    assert lab.pull() != load(lab.folder / "files/model.safetensors")
