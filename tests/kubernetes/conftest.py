"""A real API server on etcd. It validates and stores objects, and nothing runs them."""

import json
import secrets
import subprocess
from collections.abc import Iterator

import pytest
from containers import eventually, fetch, run

SERVER = "https://127.0.0.1:6443"


def operator_resource(kind: str) -> dict[str, object]:
    """One of the Prometheus Operator's kinds, with a schema that takes any fields."""
    plural = f"{kind.lower()}s"
    schema = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1", "served": True, "storage": True, "schema": {"openAPIV3Schema": schema}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.monitoring.coreos.com"},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [version],
        },
    }


@pytest.fixture(scope="session")
def api_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    folder = tmp_path_factory.mktemp("api-server")
    token = secrets.token_hex(16)
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    run("openssl", "genrsa", "-out", folder / "accounts.key", "2048")
    flags = f"""--etcd-servers=http://127.0.0.1:2379 --bind-address=127.0.0.1 --cert-dir=.
        --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --token-auth-file=tokens.csv
        --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key
        --service-account-issuer={SERVER} --service-cluster-ip-range=10.0.0.0/24"""
    with (folder / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
        processes = [
            subprocess.Popen(command, cwd=folder, stderr=log)
            for command in (["etcd"], ["kube-apiserver", *flags.split()])
        ]

        def is_ready() -> bool:
            assert all(process.poll() is None for process in processes), f"see {log.name}"
            return fetch(f"{SERVER}/readyz", token) is not None

        eventually("the API server is ready", is_ready)
        patch.setenv("KUBECONFIG", str(folder / "config"))
        patch.setenv("KUBECACHEDIR", str(folder / "cache"))
        authority = f"--certificate-authority={folder}/apiserver.crt"
        run("kubectl", "config", "set-cluster", "test", f"--server={SERVER}", authority)
        run("kubectl", "config", "set-credentials", "admin", f"--token={token}")
        run("kubectl", "config", "set-context", "test", "--cluster=test", "--user=admin")
        run("kubectl", "config", "use-context", "test")
        run("kubectl", "create", "serviceaccount", "default")
        strictest = "pod-security.kubernetes.io/enforce=restricted"
        run("kubectl", "label", "namespace", "default", strictest)
        for kind in ("PodMonitor", "PrometheusRule"):
            run("kubectl", "create", "-f", "-", stdin=json.dumps(operator_resource(kind)))
        run("kubectl", "wait", "--for=condition=Established", "--timeout=120s", "crd", "--all")
        yield
        for process in processes:
            process.kill()
            process.wait()
