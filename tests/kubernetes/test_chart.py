"""The Helm chart: installed on the API server, and its pods run from what that has stored."""

import base64
import hashlib
import json
import re
import secrets
import subprocess
from pathlib import Path
from typing import Any

import pytest
from containers import BINARY, ROOT, Container, assert_trained, eventually, fetch, instruction, run

CHART = ROOT / "deploy/helm/pruw"
MONITORED = {"monitoring": {"podMonitor": True, "alerts": True, "labels": {"team": "a"}}}
Json = dict[str, Any]


def stored(kind: str, name: str) -> Json:
    return json.loads(run("kubectl", "get", kind, name, "--output=json"))


def secret(name: str) -> dict[str, bytes]:
    return {key: base64.b64decode(text) for key, text in stored("secret", name)["data"].items()}


class Workload:
    """One role of a release, with the container that a kubelet would make of it."""

    def __init__(self, folder: Path, release: str, role: str, values: Json, more: Json) -> None:
        chosen = json.dumps({role: {"enabled": True, **values}, **more})
        run("helm", "install", release, CHART, "--values=-", stdin=chosen)
        self.name = f"{release}-{role}"
        self.folder = folder / self.name
        spec = stored("statefulset" if role == "node" else "deployment", self.name)["spec"]
        self.labels = spec["template"]["metadata"]["labels"]
        self.pod = spec["template"]["spec"]
        for claim in spec.get("volumeClaimTemplates", []):
            name = claim["metadata"]["name"]
            volume = {"name": name, "persistentVolumeClaim": {"claimName": name}}
            self.pod.setdefault("volumes", []).append(volume)
        [self.spec] = self.pod["containers"]
        self._check_admission()
        self._check_service()
        env = {variable["name"]: self._value(variable) for variable in self.spec["env"]}
        mounts = [self._mount(mount) for mount in self.spec["volumeMounts"]]
        self.container = Container(self.spec["args"], env, mounts)

    def _check_admission(self) -> None:
        """The namespace admits only pods that meet the `restricted` standard."""
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a"}, "spec": self.pod}
        run("kubectl", "create", "--dry-run=server", "-f", "-", stdin=json.dumps(pod))
        assert self.spec["securityContext"]["readOnlyRootFilesystem"]
        assert "{runAsUser}:{runAsGroup}".format(**self.pod["securityContext"]) == instruction(
            "USER"
        )

    def _check_service(self) -> None:
        service = stored("service", self.name)["spec"]
        assert service["selector"].items() <= self.labels.items()
        [port] = service["ports"]
        assert port["port"] == self._port(port["targetPort"])

    def _port(self, name: str) -> int:
        return next(port["containerPort"] for port in self.spec["ports"] if port["name"] == name)

    def _value(self, variable: Json) -> str:
        if "value" in variable:
            return variable["value"]
        reference = variable["valueFrom"]["secretKeyRef"]
        return secret(reference["name"])[reference["key"]].decode()

    def _mount(self, mount: Json) -> tuple[Path, str, bool]:
        [volume] = [volume for volume in self.pod["volumes"] if volume["name"] == mount["name"]]
        source = self.folder / mount["name"]
        source.mkdir(parents=True)
        if "secret" in volume:
            files = secret(volume["secret"]["secretName"])
            paths = {item["key"]: item["path"] for item in volume["secret"].get("items", [])}
            for key, path in (paths or {key: key for key in files}).items():
                (source / path).write_bytes(files[key])
                (source / path).chmod(volume["secret"]["defaultMode"])
        else:
            (source / "lost+found").mkdir()
        return source, mount["mountPath"], mount.get("readOnly", False)

    def start(self) -> None:
        self.container.start()
        for probe in (
            value["httpGet"] for key, value in self.spec.items() if key.endswith("Probe")
        ):
            self.url = f"{probe['scheme'].lower()}://127.0.0.1:{self._port(probe['port'])}"
            url = self.url + probe["path"]
            eventually(f"{url} answers", lambda url=url: fetch(url))

    def metrics(self) -> str | None:
        """What Prometheus gets by following this workload's PodMonitor."""
        monitor = stored("podmonitor", self.name)["spec"]
        assert monitor["selector"]["matchLabels"].items() <= self.labels.items()
        assert self.labels[monitor["jobLabel"]] == "pruw"
        [endpoint] = monitor["podMetricsEndpoints"]
        return fetch(f"{endpoint['scheme']}://127.0.0.1:{self._port(endpoint['port'])}/metrics")


def create_secrets(folder: Path, admin_token: str) -> None:
    digest = hashlib.sha256(admin_token.encode()).hexdigest()
    run("kubectl", "create", "secret", "generic", "admin", f"--from-literal=sha256={digest}")
    run(BINARY, "node", "init", folder / "tls", "--listen", "127.0.0.1:1")
    files = (f"--cert={folder}/tls/certificate.pem", f"--key={folder}/tls/private-key.pem")
    run("kubectl", "create", "secret", "tls", "tls", *files)


@pytest.mark.usefixtures("api_server")
def test_five_operators_and_a_platform_train_a_model(tmp_path: Path) -> None:
    def pruw(line: str) -> str:
        return run(BINARY, *line.split(), cwd=tmp_path)

    admin_token = secrets.token_hex(32)
    create_secrets(tmp_path, admin_token)
    choices: list[Json] = [
        {},
        {"resources": {"limits": {"memory": "4Gi"}}},
        {"limits": {"max_kept_mib": 2_000_000, "kept_rounds": 5}, "storage": {"className": "fast"}},
        {"service": {"type": "LoadBalancer"}, "tolerations": [{"operator": "Exists"}]},
        {"adminTokenSecret": "admin", "tlsSecret": "tls"},
    ]
    nodes = []
    for port, values in enumerate(choices, start=7411):
        values |= {"url": f"https://127.0.0.1:{port}", "port": port}
        nodes.append(Workload(tmp_path, f"operator-{port}", "node", values, MONITORED))
        nodes[-1].start()
    entries = "".join(node.container.exec("cat", "entry.toml") for node in nodes)
    entries = entries.replace("YOUR TOKEN", admin_token) + 'certificate = "tls/certificate.pem"'
    (tmp_path / "cluster.toml").write_text(entries)
    pruw("sample files")
    files = "--cluster cluster.toml --weights files/model.safetensors --out keys"
    pruw(f"create m {files} --guarded --spare 1")
    (tmp_path / "names").write_text("1\n2\n")
    pruw("enroll --names names --out trainers --key keys/owner.key")

    run("kubectl", "create", "secret", "generic", "keys", f"--from-file={tmp_path}/keys")
    values = {"keySecret": "keys", "tlsSecret": "tls", "closeAfterUpdates": 2, "port": 7410}
    conductor = Workload(tmp_path, "platform", "conductor", values, MONITORED)
    assert conductor.container.exec("ls", "/etc/pruw-keys") == "conductor.key\n"
    token = conductor.container.run("conduct", "--print-token").strip()

    def train(version: int) -> None:
        conductor.start()
        for n in (1, 2):
            pruw(f"push --key trainers/{n}.key --delta files/delta-{n}.safetensors --weight 0.5")
        waited = fetch(f"{conductor.url}/v1/rounds/{version}/wait?timeout=60", token)
        assert waited is not None and json.loads(waited)["reached"]
        pruw("pull --key keys/trainer.key --out trained.safetensors")
        assert_trained(tmp_path, version)

    train(1)
    exported = f"{conductor.metrics()}{nodes[0].metrics()}"
    rules = stored("prometheusrule", "platform-alerts")["spec"]
    run("promtool", "check", "rules", "/dev/stdin", stdin=json.dumps(rules))
    used = set(re.findall(r"pruw_\w+", json.dumps(rules)))
    assert used and used <= set(re.findall(r"^\w+", exported, re.MULTILINE))

    # Every pod is replaced. The node with existing secrets also loses its volume.
    for workload in (conductor, *nodes):
        workload.container.stop()
    nodes[-1].container.exec("sh", "-c", "rm -r /var/lib/pruw/*")
    for node in nodes:
        node.start()
    pruw("repair --key keys/owner.key")
    train(2)
    for workload in (conductor, *nodes):
        workload.container.stop()


@pytest.mark.parametrize(
    "values, words",
    [
        ("", "set node.enabled or conductor.enabled"),
        ("node.enabled=true", "node.url must say"),
        ("node.enabled=true,node.url=somewhere", "does not match pattern"),
        ("node.replicas=3", "replicas"),
        ("node.limits.kept_round=3", "kept_round"),
        ("node.enabled=true,node.tlsSecret=a,node.plainHttp=true", "not both"),
        ("conductor.enabled=true,conductor.keySecret=a", "needs tlsSecret"),
        ("conductor.enabled=true,conductor.plainHttp=true", "conductor.keySecret must"),
    ],
)
def test_wrong_values_are_refused_by_name(values: str, words: str) -> None:
    done = subprocess.run(["helm", "template", CHART, "--set", values], capture_output=True)
    assert done.returncode != 0 and words in done.stderr.decode()


def test_the_schema_has_the_limits_of_a_node(tmp_path: Path) -> None:
    run(BINARY, "node", "init", tmp_path, "--listen", "127.0.0.1:1")
    limits = re.findall(r"^# (\w+) =", (tmp_path / "node.toml").read_text(), re.MULTILINE)
    schema = json.loads((CHART / "values.schema.json").read_text())
    assert set(schema["properties"]["node"]["properties"]["limits"]["properties"]) == set(limits)


def test_each_alert_fires_for_its_fault_alone() -> None:
    run("promtool", "test", "rules", Path(__file__).with_name("alerts.yaml"))
