"""deploy/nginx-conductor.conf, as it stands but for its ports and paths. It needs nginx."""

import grp
import os
import pwd
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab import ROOT, free_ports, load, session

SIZE = 50_000
READERS = 200
DELTA = {"w": [0.5] * 8 + [0.0] * (SIZE - 8)}
MAIN = """
daemon off; master_process off; pid nginx.pid; error_log stderr; user {user};
events {{ worker_connections 1024; }}
http {{ access_log off; {temporary} {site} }}
"""


def start_nginx(lab, conductors):
    port = free_ports(1)
    site = (ROOT / "deploy/nginx-conductor.conf").read_text()
    site = site.replace("/var/cache/nginx/pruw", "cache").replace(":8080", f":{port}")
    for shown, url in zip(["127.0.0.1:7399", "127.0.0.1:7398"], conductors, strict=True):
        site = site.replace(shown, url.removeprefix("http://"))
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    temporary = " ".join(f"{kind}_temp_path {kind};" for kind in kinds)
    # As root, nginx would look for a group that not every system has.
    user = f"{pwd.getpwuid(os.getuid()).pw_name} {grp.getgrgid(os.getgid()).gr_name}"
    (lab.folder / "nginx.conf").write_text(MAIN.format(user=user, temporary=temporary, site=site))
    nginx = lab.spawn("nginx", ["nginx", "-e", "stderr", "-p", lab.folder, "-c", "nginx.conf"])
    while nginx.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return f"http://127.0.0.1:{port}"
        time.sleep(0.05)
    pytest.fail("nginx did not start")


def requests_to(services, route):
    """How many requests for a route these services have answered with success."""
    text = "".join(session().get(f"{url}/metrics").text for url in services)
    lines = [line for line in text.splitlines() if route in line and 'status="200"' in line]
    return sum(int(line.split()[-1]) for line in lines if re.match(r"\w+_requests_total", line))


def test_two_hundred_readers_cost_the_nodes_what_one_does(lab):
    nodes = lab.cluster(5)
    lab.create({"w": [1.0] * SIZE}, "--guarded --spare 1 --write-rate 0.05")
    lab.enroll("a", "b")
    conductors = [lab.conduct("--close-after-updates 2", name)[0] for name in ("one", "two")]
    url = start_nginx(lab, conductors)
    token = lab.key("trainer")["guard"]["via_token"]

    def train():
        lab.push_as("a", DELTA, f"--via {url}")
        lab.push_as("b", DELTA, f"--via {url} --wait")

    def read(_=None):
        reader = session(token)
        tag = reader.get(f"{url}/v1/newest").json()["tag"]
        answer = reader.get(f"{url}/v1/reads/{tag}")
        answer.raise_for_status()
        return answer

    def cost(readers):
        """The nodes' steps of reads, and the files that conductors serve, for a new version."""
        train()
        counted = [(nodes, "/guarded/reads/"), (conductors, "/v1/reads/")]
        before = [requests_to(*counter) for counter in counted]
        with ThreadPoolExecutor(50) as pool:
            files = {answer.content for answer in pool.map(read, range(readers))}
        assert len(files) == 1
        return [requests_to(*counter) - was for counter, was in zip(counted, before, strict=True)]

    one, many = cost(1), cost(READERS)
    print(f"requests to the nodes and to the conductors: {one} for one, {many} for {READERS}")
    # Two nodes give their shares, and those that hold the version sign. The spare may be late.
    assert {one[0], many[0]} <= {2 + 4, 2 + 5}
    assert one[1] == many[1] == 1

    cached = read().url
    for stranger in (session(), session("0" * 64)):
        assert stranger.get(cached).status_code == 401
        assert stranger.post(f"{url}/v1/updates", data=bytes(1000)).status_code == 401
    lab.kill("one")
    train()
    lab.run(f"pull --key keys/trainer.key --via {url} --out pulled.safetensors")
    assert load(lab.folder / "pulled.safetensors")["w"][7:9] == [4.0, 1.0]

    lab.kill("two")
    assert session(token).get(cached).ok
    assert not session().get(cached).ok
