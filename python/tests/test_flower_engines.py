"""Flower's own engines, each with a SuperLink on loopback, and its installer."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from flwr.cli.build import build_fab_from_disk
from flwr.cli.install import install_from_fab
from flwr.supercore.superexec.dependency_installer import install_app_dependencies

ROOT = Path(__file__).parents[2]


def test_the_example_learns_on_flowers_simulation_engine():
    compare = ROOT / "examples/flower/compare.py"
    output = subprocess.check_output([sys.executable, compare, "--rounds", "8", "--json"])
    private, dense = (json.loads(output)[name] for name in ("pruw", "FedAvg"))
    assert private["final_accuracy"] > 0.7
    assert private["final_accuracy"] > dense["final_accuracy"] - 0.1
    assert private["accuracy"][-1] == pytest.approx(private["final_accuracy"])
    assert 2 * private["sent_bytes"][-1] < dense["sent_bytes"][-1]


def wheel(folder, name, *requires):
    info = f"{name}-1.42.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1.42"]
    lines += ["Provides-Extra: simulation", *(f"Requires-Dist: {other}" for other in requires)]
    with zipfile.ZipFile(folder / f"{name}-1.42-py3-none-any.whl", "w") as archive:
        archive.writestr(f"{info}/METADATA", "\n".join(lines))
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/RECORD", "")


@pytest.mark.parametrize("app", ["examples/flower", "bench/flower_app"])
@pytest.mark.parametrize("guarded", [True, False])
def test_flower_cannot_install_another_pruw_for_our_apps(app, guarded, tmp_path, monkeypatch):
    """The index is a folder of empty wheels, and both the app and a dependency ask for pruw."""
    index = tmp_path / "index"
    index.mkdir()
    wheel(index, "flwr")
    wheel(index, "pruw")
    wheel(index, "mlxtend", "pruw")
    settings = {"UV_OFFLINE": "1", "UV_NO_CACHE": "1", "UV_DEFAULT_INDEX": index.as_uri()}
    for name, value in {**settings, "UV_FIND_LINKS": str(index)}.items():
        monkeypatch.setenv(name, value)
    # Flower puts the new environment on these paths.
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("PATH", "VIRTUAL_ENV"):
        monkeypatch.setenv(name, os.environ.get(name, ""))

    folder = install_from_fab(build_fab_from_disk(ROOT / app), skip_prompt=True)
    project = folder / "pyproject.toml"
    text = project.read_text().replace("\ndependencies = [", '\ndependencies = ["pruw", "mlxtend",')
    project.write_text(text if guarded else text.replace("[tool.uv]", "[tool.other]"))
    found = install_app_dependencies(folder, run_id=1).rglob("*.dist-info")
    installed = {path.name.partition("-")[0] for path in found}
    assert installed == ({"mlxtend"} if guarded else {"mlxtend", "pruw"})


def test_a_killed_clientapp_counts_once_on_flowers_deployment_engine(deployment):
    """The model is guarded, and the SuperNodes' keys do not lead to the nodes."""
    process, log = deployment
    output, _ = process.communicate()
    assert process.returncode == 0, log.read_text()
    assert "could not submit: ClientApp stopped responding" in log.read_text()
    result = json.loads(output)
    # The killed app had sealed its update, and hands the same file over in the next attempt.
    assert [metrics["pruw-included"] for metrics in result["rounds"]] == [2, 0, 2]
    assert result["most_steps"] == pytest.approx(1, abs=1e-4)
    assert result["mean_steps"] == pytest.approx(0.5, abs=1e-4)
    assert result["rounds"][-1]["sum"] == pytest.approx(result["sum"])
