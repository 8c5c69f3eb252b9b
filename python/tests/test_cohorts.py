"""A short run of bench/linking/cohorts.py: the many-rounds attack on what real nodes include."""

from dataclasses import replace
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_many_rounds_name_no_more_than_each_cohorts_commonest_digits(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench/linking")
    monkeypatch.syspath_prepend(ROOT / "examples/flower")
    import cohorts

    setting = cohorts.Setting(trainers=20, cohort=4, invited=8, failing=0.1, rounds=20)
    real = cohorts.measure(setting, 0, cohorts.on_nodes)
    assert max(real.named, real.named_by_failures) <= real.commonest
    # Without cohorts the same attack does far better.
    assert cohorts.measure(replace(setting, cohort=1), 0).named > real.commonest + 0.2

    simulated = cohorts.measure(setting, 0)
    assert real.included == simulated.included < 0.9
    assert real.accuracy == pytest.approx(simulated.accuracy, abs=0.02)
