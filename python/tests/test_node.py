"""Nodes that run from the package's shared library, and not from the executable."""

import numpy as np

import pruw
from pruw import _local


def test_the_syncs_that_sled_takes_for_granted_are_real(create, monkeypatch, tmp_path):
    python, arguments = _local.launcher()
    trace = tmp_path / "trace"
    watched = "trace=sync_file_range,fdatasync,fsync,rename,renameat,renameat2"
    strace = ["-D", "-ff", "-y", "-o", str(trace), "-e", watched, python]
    monkeypatch.setattr(_local, "launcher", lambda: ("strace", strace + arguments))
    with pruw.LocalCluster(2) as cluster:
        model = create({"w": np.zeros(4, np.float32)}, on=cluster)
        model.round(({"w": np.ones(4, np.float32)}, 1.0))
        # This opens each database again, which writes a snapshot.
        model.owner.verify()

    threads = [path.read_text().splitlines() for path in tmp_path.glob("trace.*")]
    calls = [call for thread in threads for call in thread]
    assert any(call.startswith("fdatasync(") for call in calls)
    assert not any(call.startswith("sync_file_range(") for call in calls)
    snapshots = [at for at, call in enumerate(calls) if "rename" in call and "/snap." in call]
    assert snapshots
    for at in snapshots:
        folder = calls[at].split('"')[1].rsplit("/", 1)[0]
        assert calls[at + 1].startswith("fsync(")
        assert f"{folder}>" in calls[at + 1]
