"""The OpenAPI files are valid and complete, and enough to generate a working client."""

import importlib
import json
import ssl
import subprocess

import pytest
from lab import ROOT, SPECS, session
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate
from prometheus_client.openmetrics.parser import text_string_to_metric_families


@pytest.fixture(params=SPECS)
def spec(request):
    return json.loads(SPECS[request.param].read_text())


def operations(spec):
    return [operation for item in spec["paths"].values() for operation in item.values()]


def test_the_spec_is_valid(spec):
    validate(spec)


def test_every_operation_has_an_id_its_roles_an_example_and_its_errors(spec):
    ids = [operation["operationId"] for operation in operations(spec)]
    assert len(set(ids)) == len(ids) >= 10
    for operation in operations(spec):
        name, answers = operation["operationId"], operation["responses"]
        assert operation["summary"] and "curl -X" in operation["description"], name
        assert "null" not in operation["description"], name
        assert bool(operation["x-roles"]) == bool(operation["security"]) == ("401" in answers), name
        assert {"500", "503"} <= set(answers), name
        for message in [operation.get("requestBody", {}), *answers.values()]:
            for media, content in message.get("content", {}).items():
                if media != "application/octet-stream":
                    schema = {**content["schema"], "components": spec["components"]}
                    OAS31Validator(schema).validate(content["example"])


def test_both_services_serve_their_spec_and_the_metrics_in_the_manual(lab):
    node = lab.cluster(4)[0]
    lab.create({"w": [0.0] * 8})
    conductor, token = lab.conduct()
    assert session(token).post(f"{conductor}/v1/rounds/1/close").status_code == 409
    manual = (ROOT / "docs/run/operations.md").read_text()
    for name, url in {"node": node, "conductor": conductor}.items():
        assert session().get(f"{url}/openapi.json").text == SPECS[name].read_text()
        metrics = session().get(f"{url}/metrics").text
        families = list(text_string_to_metric_families(metrics))
        assert len(families) >= 10 and "digits" not in metrics
        for family in families:
            assert f"`{family.name}{'_total' * (family.type == 'counter')}`" in manual


def test_a_generated_client_closes_a_round_over_tls(lab, monkeypatch):
    config, as_text = lab.folder / "generator.json", {"application/openmetrics-text": "text/plain"}
    config.write_text(json.dumps({"post_hooks": [], "content_type_overrides": as_text}))
    for name, path in SPECS.items():
        command = ["openapi-python-client", "generate", "--meta", "none", "--fail-on-warning"]
        paths = ["--config", config, "--path", path, "--output-path", lab.folder / f"{name}_api"]
        subprocess.run([*command, *paths], check=True)
    monkeypatch.syspath_prepend(lab.folder)

    def call(name, client, *args, **kwargs):
        return importlib.import_module(name).sync(*args, client=client, **kwargs)

    def connect(package, url, token):
        trust = ssl.create_default_context(cafile=lab.folder / "nodes/node-1/certificate.pem")
        client = importlib.import_module(package).AuthenticatedClient
        return client(url, token, verify_ssl=trust, raise_on_unexpected_status=True)

    nodes = lab.cluster(4, "--tls")
    lab.create({"w": [1.0, 2.0]}, "--write-rate 1")
    pem = "nodes/node-1/{}.pem".format
    tls = f"--tls-certificate {pem('certificate')} --tls-private-key {pem('private-key')}"
    conductor = connect("conductor_api", *lab.conduct(tls))
    rounds = "conductor_api.api.rounds"

    assert call(f"{rounds}.close_round", conductor, 1).code == "too_few_updates"
    ids = sorted(lab.push({"w": [0.5, -4.0]}) for _ in range(2))
    assert call(f"{rounds}.wait_for_round", conductor, 1, staged=2).reached
    closed = call(f"{rounds}.close_round", conductor, 1)
    assert (closed.included, closed.dropped) == (ids, [])
    assert call(f"{rounds}.list_rounds", conductor).rounds[0].history == closed.history
    assert call("conductor_api.api.model.get_model", conductor).plan.scheme == "case1"
    assert lab.pull() == {"w": [2.0, -6.0]}

    node = connect("node_api", nodes[0], lab.key("trainer")["nodes"][0]["token"])
    assert call("node_api.api.models.get_model", node, "digits").history == closed.history
    assert call("node_api.api.rounds.get_outcome", node, "digits", 1, ids[0]).outcome == "included"
