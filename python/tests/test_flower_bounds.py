"""Rollbacks, norm bounds and differential privacy under Flower."""

import numpy as np
import pytest
from flower_lab import Grid, start

pytestmark = pytest.mark.filterwarnings("ignore:the update had a norm:pruw.PruwWarning")


def test_a_run_goes_on_from_a_rollback(model):
    grid = Grid(model, lambda *_: 1)
    start(model, grid, rounds=2)
    model.owner.rollback(to=1)
    assert start(model, grid).train_metrics_clientapp[1]["pruw-version"] == 4
    np.testing.assert_allclose(model.pull()["w"], 2, atol=1e-5)


@pytest.mark.parametrize("mix", [False, True])
def test_no_site_moves_a_bounded_model_by_more_than_the_bound(create, mix):
    model = create({"w": np.zeros(40)}, max_norm=0.5, write_rate=0.5, mix=mix)
    grid = Grid(model, lambda node, _: 100.0 * (node == 10))
    assert start(model, grid).train_metrics_clientapp[1]["pruw-included"] == 3
    assert np.linalg.norm(model.pull()["w"]) == pytest.approx(0.5, rel=1e-3)


def test_enrolled_sites_add_their_noise_until_the_budget_is_spent(create, tmp_path):
    budget = {"dp_epsilon": 8, "dp_delta": 1e-5, "dp_rounds": 1}
    model = create({"w": np.zeros(600)}, max_norm=0.5, min_updates=3, **budget)
    for node in (10, 11, 12):
        model.owner.enroll(f"site-{node}").save(tmp_path / f"{node}.key")
    grid = Grid(model, lambda *_: 0, **{"pruw-key": str(tmp_path / "{partition-id}.key")})
    metrics = start(model, grid, rounds=2).train_metrics_clientapp
    assert [metrics[number]["pruw-included"] for number in (1, 2)] == [3, 0]
    assert all("spent its privacy budget" in error for error in grid.errors()) and grid.errors()
    assert model.pull()["w"].std() == pytest.approx(model.owner.key.plan.noise.round_std, rel=0.2)
