"""The TypeScript trainer and the Rust one train one model, and read the same from it."""

import json
import random
import subprocess

import pytest
from lab import ROOT

MAIN = ROOT / "examples/typescript/dist/src/main.js"
SIZES = {"bias": 7, "kernel": 90}


def draw(seed, density):
    """Multiples of 1/64, which fixed point and f32 both hold exactly."""
    rng = random.Random(seed)
    values = [rng.randint(-64, 64) / 64 for _ in range(sum(SIZES.values()))]
    kept = set(rng.sample(range(len(values)), round(density * len(values))))
    values = iter(value if place in kept else 0.0 for place, value in enumerate(values))
    return {name: [next(values) for _ in range(size)] for name, size in SIZES.items()}


def add(*models):
    return {name: list(map(sum, zip(*(m[name] for m in models), strict=True))) for name in SIZES}


def start(lab, deltas, flags="", key="trainer"):
    """Starts the trainer, and gives the steps that it prints."""
    for number, delta in enumerate(deltas):
        (lab.folder / f"{number}.json").write_text(json.dumps(delta))
    files = [f"{number}.json" for number in range(len(deltas))]
    process = lab.spawn("trainer", ["node", MAIN, *flags.split(), f"keys/{key}.key", *files])
    return map(json.loads, process.stdout)


@pytest.mark.parametrize(
    ("nodes", "cluster", "create", "flags"),
    [
        (7, "", "--scheme case1 --segments 7", ""),
        (7, "", "--scheme case2 --segments 5 --spare 1", "--json-bodies"),
        (5, "--tls", "--scheme direct --collusion 2 --spare 1", ""),
        (4, "", "--scheme case1 --segments 4 --balanced", "--top"),
        (4, "", "--scheme direct --mix", ""),
        (5, "", "--scheme case1 --segments 4 --spare 1 --mix", "--json-bodies"),
        (3, "", "--scheme direct --mix --write-rate 1", ""),
    ],
)
def test_it_trains_beside_the_rust_trainer(lab, nodes, cluster, create, flags):
    lab.cluster(nodes, cluster)
    model = draw(0, 1)
    rate = "" if "--write-rate" in create else "--write-rate 0.3"
    lab.create({"a": [9.0], **model}, f"{create} {rate} --read-rate 1 --frozen a")
    # Each of these fits one update.
    ours, theirs = [draw(1, 0.06), draw(2, 0.06)], [draw(3, 0.06), draw(4, 0.06)]
    steps = start(lab, ours, flags)
    assert next(steps) == {"version": 0, "weights": model}
    for version, (our, their) in enumerate(zip(ours, theirs, strict=True), 1):
        ids = sorted([next(steps)["id"], lab.push(their)])
        assert lab.commit()["included_updates"] == ids
        model = add(model, our, their)
        assert next(steps) == {"outcome": "included", "version": version, "weights": model}
    assert lab.pull() == {"a": [9.0], **model}
    assert lab.processes["trainer"].wait() == 0


@pytest.mark.parametrize(
    ("nodes", "create"), [(5, "--write-rate 0.3 --spare 1"), (5, "--write-rate 1 --collusion 2")]
)
def test_it_trains_a_guarded_model_beside_the_rust_trainer(lab, nodes, create):
    lab.cluster(nodes)
    model = draw(0, 1)
    # The checks of a read have one coefficient for each block of 4,096 values.
    wide = {"wide": [place % 64 / 64 for place in range(9000)]}
    lab.create({"a": [9.0], **model, **wide}, f"--guarded {create} --frozen a")
    lab.enroll("ts", "rust")
    url, _ = lab.conduct()
    ours, theirs = [draw(1, 0.5), draw(2, 0.5)], [draw(3, 0.5), draw(4, 0.5)]
    steps = start(lab, ours, f"--via {url}", "ts")
    assert next(steps) == {"version": 0, "weights": model | wide}
    for version, (our, their) in enumerate(zip(ours, theirs, strict=True), 1):
        ids = sorted([next(steps)["id"], lab.push_as("rust", their, f"--via {url}")])
        assert lab.commit()["included_updates"] == ids
        model = add(model, our, their)
        assert next(steps) == {"outcome": "included", "version": version, "weights": model | wide}
    assert lab.pull() == {"a": [9.0], **model, **wide}
    assert lab.processes["trainer"].wait() == 0


def test_a_dropped_update_goes_again_unless_a_rollback_has_dropped_it(lab):
    lab.cluster(4)
    model, zero = draw(0, 1), draw(0, 0)
    lab.create(model, "--guarded --write-rate 0.5 --min-updates 1")
    lab.enroll("rust")
    lab.run("enroll lonely --key keys/owner.key --out keys/lonely.key --cohort c --cohort-size 2")
    url, _ = lab.conduct()
    first, second = draw(1, 0.06), draw(2, 0.06)
    steps = start(lab, [first, zero, second, zero], f"--via {url}", "lonely")
    next(steps), next(steps)
    # Its cohort is not full, so the round goes on without it.
    lab.push_as("rust", zero)
    lab.commit()
    assert next(steps) == {"outcome": "dropped", "version": 1, "weights": model}
    lab.run("enroll mate --key keys/owner.key --out keys/mate.key --cohort c --cohort-size 2")
    next(steps), lab.push_as("mate", zero), lab.commit()
    assert next(steps) == {"outcome": "included", "version": 2, "weights": add(model, first)}

    next(steps), lab.run("rollback --to 1 --key keys/owner.key")
    assert next(steps) == {"outcome": "dropped", "version": 3, "weights": model}
    next(steps), lab.push_as("mate", zero), lab.commit()
    assert next(steps) == {"outcome": "included", "version": 4, "weights": model}


def test_it_waits_out_a_seal_and_sends_the_rest_of_a_delta_later(lab):
    lab.cluster(4)
    model, delta, zero = draw(0, 1), draw(1, 1), draw(0, 0)
    lab.create(model, "--segments 4 --write-rate 0.5 --min-updates 1")
    ballot, nodes = {"number": 1, "proposer": 1}, [lab.at_node(n, "conductor") for n in range(1, 5)]
    for node, url in nodes:
        node.post(f"{url}/rounds/1/seal", json=ballot).raise_for_status()
    steps = start(lab, [delta, zero])
    next(steps), next(steps)
    for node, url in nodes:
        reopening = {"ballot": ballot, "unusable": []}
        node.post(f"{url}/rounds/1/reopen", json=reopening).raise_for_status()
    lab.conduct("--close-after-updates 1")
    halfway, _, done = steps
    assert halfway["weights"] not in (model, add(model, delta))
    assert done["weights"] == add(model, delta) == lab.pull()


def test_it_sends_an_update_again_to_a_node_that_has_lost_it(lab):
    lab.cluster(4)
    model, delta = draw(0, 1), draw(1, 0.06)
    lab.create(model, "--scheme direct --mix --write-rate 0.3 --min-updates 1")
    steps = start(lab, [delta])
    next(steps)
    update = next(steps)["id"]
    ballot = {"number": 1, "proposer": 1}
    for node, url in [lab.at_node(n, "conductor") for n in range(1, 5)]:
        node.post(f"{url}/rounds/1/seal", json=ballot).raise_for_status()
        reopening = {"ballot": ballot, "unusable": [update]}
        node.post(f"{url}/rounds/1/reopen", json=reopening).raise_for_status()
    lab.conduct("--close-after-updates 1")
    assert next(steps) == {"outcome": "included", "version": 1, "weights": add(model, delta)}


def test_it_refuses_a_bad_delta_or_key_by_name(lab):
    lab.cluster(4)
    lab.create(draw(0, 1))
    later = lab.key("trainer") | {"format": 2, "rules": {"mix": True, "new": 1}}
    (lab.folder / "keys/later.key").write_text(json.dumps(later))
    for role, delta, words in [
        ("later", {}, "has the rule new"),
        ("trainer", {"bias": [1.0]}, "no trained tensor bias has 1 values"),
        ("trainer", {"bias": [1e9] * 7}, "tensor bias would leave its range"),
        ("conductor", {}, "is the conductor key"),
    ]:
        (lab.folder / "bad.json").write_text(json.dumps(delta))
        command = ["node", MAIN, f"keys/{role}.key", "bad.json"]
        ran = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, timeout=60)
        assert ran.returncode == 1 and words in ran.stderr
    assert json.loads(lab.run("status --key keys/trainer.key --json"))["staged"] == 0
