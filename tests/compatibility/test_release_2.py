"""Release 2's command with today's nodes, and the steps of CHANGELOG.md."""

import json

import pytest
from old_site import NEW, OLD

# At a write rate of 1 there would be no positions to mix.
MIXED = "--scheme direct --spare 1 --mix --write-rate 0.75"


def status(site, program):
    return json.loads(site.run(program, "status --key keys/trainer.key --json"))


@pytest.mark.parametrize("options", [MIXED, f"{MIXED} --max-norm 8", "--spare 1 --write-rate 1"])
def test_the_old_command_works_with_new_nodes(site, options):
    site.set_up(NEW, 5)
    site.create(options)
    site.round([OLD, NEW], OLD)
    site.stop(2)
    site.round([OLD, NEW], NEW)
    site.start(NEW, 2)
    site.round([OLD, NEW], OLD)
    assert {node["state"] for node in status(site, OLD)["nodes"]} == {"current"}
    before = site.expected.copy()
    site.round([OLD, NEW], NEW)
    site.run(OLD, "rollback --to 3 --key keys/owner.key")
    site.expected = before
    site.assert_exact(OLD)
    for line in ("rounds", "enroll ada", "keys", "revoke ada", "repair", "rotate --out next"):
        site.run(OLD, f"{line} --key keys/owner.key")
    site.round([OLD, NEW], OLD, "next")
    site.assert_exact(OLD, "next")
    site.run(OLD, "delete --key next/owner.key")


def test_a_running_cluster_is_upgraded_node_by_node(site):
    site.set_up(OLD, 4)
    site.create(MIXED)
    for node in range(1, 5):
        site.round([OLD, OLD], OLD if node % 2 else NEW)
        site.stop(node)
        site.start(NEW, node)
        upgraded = [each["release"] is not None for each in status(site, NEW)["nodes"]]
        assert upgraded == [other <= node for other in range(1, 5)]
    site.round([OLD, NEW], NEW)
    site.assert_exact(OLD)
    site.assert_exact(NEW)


def test_a_guarded_model_is_refused_clearly_by_old_nodes_and_programs(site):
    site.set_up(OLD, 3)
    create = "create m --guarded --cluster cluster.toml --weights files/model.safetensors --out k"
    for node in range(1, 4):
        refusal = site.run(NEW, create, code=1)
        assert "from before guarded models" in refusal
        assert all(f"node {upgraded} " not in refusal for upgraded in range(1, node))
        site.stop(node)
        site.start(NEW, node)
    site.run(NEW, create)
    for role in ("owner", "trainer", "conductor"):
        assert "upgrade pruw" in site.run(OLD, f"status --key k/{role}.key", code=1)
