"""Generated requests, good and bad, get no 5xx and no answer that the spec does not describe."""

import json
import re
import shutil
from collections import Counter

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, settings
from lab import SPECS, Lab, session
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
    checks.unsupported_method,
    checks.allow_header_conformance,
]
SETTINGS = settings(
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
DELTA = {"w": [0.5] * 200}
PATHS = json.loads(SPECS["node"].read_text())["paths"]
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")

node_spec = schemathesis.openapi.from_path(SPECS["node"])
conductor_spec = schemathesis.openapi.from_path(SPECS["conductor"])


def example(method, path):
    body = PATHS["/v1/models/{model}" + path][method]["requestBody"]
    return body["content"]["application/json"]["example"]


def frame(head, content):
    text = json.dumps(head).encode()
    return len(text).to_bytes(4, "little") + text + content


MANIFEST = example("put", "/upload")


class Target:
    """A live service, and the codes that it answered with."""

    def __init__(self, url, tokens, lab=None):
        self.url, self.tokens, self.codes, self.session = url, tokens, Counter(), session()
        self.lab = lab

    def check(self, case):
        operation = case.operation.definition.raw
        roles = operation["x-roles"]
        headers = {"Authorization": f"Bearer {self.tokens[roles[0]]}"} if roles else {}
        response = case.call(base_url=self.url, session=self.session, headers=headers, timeout=60)
        case.validate_response(response, checks=CHECKS)
        code = "ok"
        if response.status_code >= 400:
            code = response.json()["code"] if response.content else "no body"
        if code != "ok" and case.method.lower() == case.operation.method.lower():
            assert f"`{code}`" in operation["responses"][str(response.status_code)]["description"]
        # Only nodes can seal a page, so no generated one gets further than this.
        if code == "bad_request" and "was not made for this node" in response.text:
            code = "forged"
        self.codes[code] += 1

    def assert_reached(self):
        """Requests that all fail at the token or the parser would prove nothing."""
        early = {"unauthorized", "forbidden", "model_not_found", "wrong_model", "not_found"}
        early |= {"bad_request", "method_not_allowed", "unsupported_media_type", "no body"}
        assert set(self.codes) - early, self.codes
        assert self.session.get(f"{self.url}/ready").ok


def train(folder, flags):
    """A model with round 1 closed, and two updates in round 2. The folder `copy` is node 1 with
    an upload in progress, set to listen on any free port."""
    with Lab(folder) as lab:
        lab.cluster(4)
        lab.create({"w": [1.0] * 200}, f"--segments 10 {flags}")
        lab.push(DELTA), lab.push(DELTA), lab.commit(), lab.push(DELTA), lab.push(DELTA)
        owner, url = lab.at_node(1, "owner")
        owner.put(f"{url}-2/upload", json=MANIFEST).raise_for_status()
        lab.kill(1)
        config = shutil.copytree(folder / "nodes/node-1", folder / "copy") / "node.toml"
        config.write_text(re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:0", config.read_text()))
        lab.serve(1)
        yield lab


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    yield from train(tmp_path_factory.mktemp("trained"), "")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    yield from train(tmp_path_factory.mktemp("mixed"), "--mix")


@pytest.fixture
def source(request):
    """The model that an operation is tried on. Any other would refuse every step of a mix."""
    return request.getfixturevalue("mixed" if "/mixes" in request.node.name else "trained")


@pytest.fixture
def node(source, lab):
    """Each operation has a node of its own, since some of them pause or delete the model."""
    shutil.copytree(source.folder / "copy", lab.folder / "node")
    roles = ["owner", "trainer", "conductor"]
    tokens = {role: source.key(role)["nodes"][0]["token"] for role in roles}
    target = Target(lab.start("node", "serve node"), tokens)
    yield target
    target.assert_reached()


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A guarded model, with an update for its open round in the file `sealed`."""
    with Lab(tmp_path_factory.mktemp("guarded")) as lab:
        lab.cluster(4)
        lab.create({"w": [1.0] * 200}, "--guarded --write-rate 0.5")
        lab.enroll("ada")
        lab.run("pull --key keys/ada.key --state ada.state --out pulled.safetensors")
        lab.push_as("ada", DELTA, "--out sealed")
        yield lab


@pytest.fixture
def conductor(request):
    """A conductor of a model that has a use for the operation."""
    carries = re.search("/v1/(updates|newest|reads)", request.node.name)
    lab = request.getfixturevalue("guarded" if carries else "trained")
    url, token = lab.conduct()
    via_token = lab.key("trainer").get("guard", {}).get("via_token")
    target = Target(url, {"conductor": token, "trainer": via_token}, lab)
    yield target
    target.assert_reached()
    lab.kill("conductor")


def mend_body(case, trained):
    """Chance gives no update with the right hash, and no chunk of the right length."""
    if case.path.endswith("/updates") and isinstance(case.body, dict):
        case.body = trained.bare_update(2)
    if case.path.endswith("/upload/{part}/{chunk}") and case.path_parameters:
        params = MANIFEST["spec"]["params"]
        case.path_parameters.update(part="counts", chunk=0)
        case.body = bytes(2 * params["segments"] * params["segment_size"])
    if case.path.endswith("/handover/take"):
        ticket = example("post", "/handover/give") | {"group": [2, 3, 4], "target": 1}
        # A share and a count for each of 200 subpackets, then the label and its seal.
        case.body = frame(ticket, bytes(200 * 6 + 114))


def mend_mix(case, mixed):
    """Nor does it name the attempt that round 1 was mixed in, or prove that this is decided."""
    conductor, url = mixed.at_node(1, "conductor")
    attempt = conductor.get(f"{url}/rounds").json()["rounds"][0]["decision"]["witnesses"][0]
    case.path_parameters.update(round=1, attempt=attempt)
    tag = conductor.get(f"{url}/rounds/1/mixes/{attempt}/vote").json()["tags"][0]
    opening = {"vouchers": [{"from": 1, "ballot": None, "tag": tag}], "page": 0}
    if case.path.endswith("/open") and isinstance(case.body, dict):
        case.body = opening
    if case.path.endswith("/indices"):
        case.body = frame(opening, bytes(16))


@node_spec.parametrize()
@SETTINGS
def test_node(case, node, source):
    # A random name, instance or round is refused at once, so most good ones become the live ones.
    if node.codes.total() % 8 != 7:
        path, headers = case.path_parameters or {}, case.headers or {}
        if NAME.fullmatch(str(path.get("model", ""))):
            path["model"] = "digits-2" if "/upload" in case.path else "digits"
        if re.fullmatch("[0-9a-fA-F]{32}", str(headers.get("pruw-instance"))):
            del headers["pruw-instance"]
        if str(path.get("round")).isdecimal():
            path["round"] = 2
        if node.codes.total() % 2:
            mend_body(case, source)
            if "attempt" in path:
                mend_mix(case, source)
    node.check(case)


@conductor_spec.parametrize()
@SETTINGS
def test_conductor(case, conductor):
    if case.path.endswith("/wait"):
        query = case.query = dict(case.query or {})
        seconds = query.get("timeout")
        if seconds in (None, []) or re.fullmatch(r"\W*0*([12]?\d?\d|300)\W*", str(seconds)):
            query["timeout"] = 0
    # Chance gives no sealed update, and no version's tag.
    if conductor.codes.total() % 2 and case.path == "/v1/updates":
        case.body = (conductor.lab.folder / "sealed").read_bytes()
    if conductor.codes.total() % 2 and "tag" in (case.path_parameters or {}):
        newest = session(conductor.tokens["trainer"]).get(f"{conductor.url}/v1/newest")
        case.path_parameters["tag"] = newest.json()["tag"]
    conductor.check(case)
