"""The accounting, with Google's dp-accounting as the oracle. It has an environment of its own."""

import itertools
import math

import dp_accounting
import numpy as np
import pytest

import pruw

DELTA = 1e-5


def oracle_epsilon(*phases):
    """The ε of several (multiplier, rounds), from their privacy loss distribution."""
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    for multiplier, rounds in phases:
        accountant.compose(dp_accounting.GaussianDpEvent(multiplier), rounds)
    return accountant.get_epsilon(DELTA)


@pytest.mark.parametrize("epsilon", [0.1, 0.5, 1, 3, 8, 50])
@pytest.mark.parametrize("delta", [1e-2, 1e-5, 1e-10])
def test_the_noise_without_one_trainer_is_enough_and_at_most_15_percent_more(epsilon, delta):
    single = dp_accounting.get_sigma_gaussian(epsilon, delta)
    for rounds, trainers, norm in itertools.product([1, 60, 1000], [2, 7, 200], [0.002, 1, 300]):
        budget = {"dp_epsilon": epsilon, "dp_delta": delta, "dp_rounds": rounds}
        options = {"scheme": "direct", "write_rate": 1, "min_updates": trainers, "max_norm": norm}
        try:
            (plan,) = pruw.plan(10_000, 3, **options, **budget)
        except pruw.PlanError as error:
            # Only noise of some 1,000 times the bound on every value may find no room.
            assert single * math.sqrt(rounds / (trainers - 1)) > 900, (budget, trainers, norm)
            assert "too long for a proof" in str(error)
            continue
        left = plan.noise.trainer_std * math.sqrt(trainers - 1)
        assert 1 <= left / (single * math.sqrt(rounds) * norm) <= 1.15, (budget, trainers, norm)


def test_the_rounds_hold_that_noise_and_the_status_tells_what_they_cost(create):
    size, trainers = 4000, 3
    budget = {"dp_epsilon": 3, "dp_delta": DELTA, "dp_rounds": 4}
    model = create({"w": np.zeros(size)}, min_updates=trainers, max_norm=0.5, **budget)
    phases = []
    for rounds, change in (2, {"dp_epsilon": 4, "dp_rounds": 3}), (1, None):
        before = model.pull()["w"]
        for _ in range(rounds):
            for number in range(trainers):
                pruw.Trainer(model.owner.enroll(f"t{number}")).submit({"w": np.zeros(size)})
            pruw.Conductor(model.owner.key).commit()
        noise = model.owner.key.plan.noise
        # The limits are 7 standard errors away.
        measured = np.std(model.pull()["w"] - before) / math.sqrt(rounds)
        assert measured == pytest.approx(noise.round_std, rel=0.08)
        phases.append((noise.round_std * math.sqrt(1 - 1 / trainers) / 0.5, rounds))
        spent = model.owner.status().privacy.spent_epsilon
        assert 1 <= spent / oracle_epsilon(*phases) <= 1.03
        if change:
            model.owner = model.owner.rotate(model.keys / "next", **change)
    assert spent == pytest.approx(4)
    with pytest.raises(pruw.ConflictError, match="privacy budget") as caught:
        pruw.Trainer(model.owner.enroll("t0")).submit({"w": np.zeros(size)})
    assert caught.value.code == "budget_spent"
