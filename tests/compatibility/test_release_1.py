"""Release 1's command with today's nodes, and the steps of docs/upgrading.md."""

import json

import pytest
from old_site import NEW, OLD


@pytest.mark.parametrize("scheme, nodes", [("case1", 5), ("direct", 3)])
def test_the_old_command_works_with_new_nodes(site, scheme, nodes):
    site.set_up(NEW, nodes)
    site.create(f"--scheme {scheme} --spare 1 --write-rate 1")
    site.round([OLD, NEW], OLD)
    site.stop(2)
    site.round([OLD, NEW], NEW)
    site.start(NEW, 2)
    [repaired] = json.loads(site.run(OLD, "repair --key keys/owner.key --json"))["repaired"]
    assert repaired["node"] == 2
    assert json.loads(site.run(OLD, "status --key keys/trainer.key --json"))["version"] == 2
    for line in ("enroll ada", "keys", "revoke ada", "rotate --out next", "reissue --out next"):
        site.run(OLD, f"{line} --key {'next' if 'reissue' in line else 'keys'}/owner.key")
    site.round([OLD, NEW], OLD, "next")
    site.assert_exact(OLD, "next")
    site.run(OLD, "delete --key next/owner.key")


def test_a_running_cluster_is_upgraded_and_then_mixes(site):
    site.set_up(OLD, 4)
    site.create("--scheme direct --spare 1 --write-rate 1")
    for node in range(1, 5):
        site.round([OLD, OLD], OLD)
        site.stop(node)
        site.start(NEW, node)
    site.round([OLD, NEW], NEW)

    def unpaired():
        return json.loads(site.run(NEW, "status --key keys/owner.key --json"))["unpaired"]

    assert unpaired() == [1, 2, 3, 4]
    site.run(NEW, "repair --key keys/owner.key")
    assert unpaired() == []
    site.assert_exact(OLD)
    site.run(NEW, "rotate --key keys/owner.key --out next --mix")
    site.round([NEW, NEW], NEW, "next")
    site.assert_exact(NEW, "next")
