"""What a trainer warns of while it trains. Any warning that a test does not expect is an error."""

import numpy as np
import pytest

import pruw


def test_a_variance_under_any_name_gets_one_warning_before_it_turns_negative(create, tmp_path):
    model = create({"w": np.zeros(15), "spread": np.full(1, 0.5)}, write_rate=0.25)

    def train():
        with model.trainer(state=tmp_path / "state") as trainer:
            trainer.sync()
            assert trainer.weights()["spread"] == 0.5
            trainer.submit({"w": np.ones(15), "spread": [-0.375]})
        model.conductor.commit()

    train()
    with pytest.warns(pruw.PruwWarning, match='"spread" has been positive.*`always`'):
        train()
    train()
    owner = model.owner.rotate(tmp_path / "new", always="spread")
    assert [info.always for info in owner.key.tensors] == [False, True]


def test_a_stale_delta_gets_a_warning_or_is_refused_at_a_limit(create):
    model = create({"var": np.ones(1)})
    lax, strict = model.trainer(), model.trainer(max_staleness=3)
    lax.sync()
    strict.sync()
    for _ in range(9):
        model.round(({"var": (0.25 - model.pull()["var"]) / 2}, 1))
    with pytest.raises(pruw.ConflictError, match=r"9 round.*the limit is 3") as caught:
        strict.submit_trained({"var": [0.25]})
    assert not caught.value.unsent
    strict.sync()
    with pytest.raises(pruw.ConflictError, match="version 5"):
        strict.submit({"var": [-0.75]}, base=5)
    strict.submit_trained({"var": [0.25]})
    model.conductor.commit()
    assert model.pull()["var"] == 0.25
    with pytest.warns(pruw.PruwWarning, match=r"stale base.*10 round.*max_staleness"):
        lax.submit_trained({"var": [0.25]}, 0.5)
    model.conductor.commit()
    assert model.pull()["var"] == -0.125


@pytest.mark.parametrize("bad", [-1, 1.5, "2"])
def test_a_limit_and_a_base_are_counts(model, bad):
    with pytest.raises(pruw.InputError, match="max_staleness: give a whole number"):
        model.trainer(max_staleness=bad)
    with pytest.raises(pruw.InputError, match="base: give a whole number"):
        model.trainer().submit({"w": np.ones(4)}, base=bad)


def test_a_half_used_range_is_pointed_out_once_also_across_exported_states(create):
    model = create({"w": np.full(1, 3.0)}, ranges={"w": 4})
    first, second = model.trainer(), model.trainer()
    with pytest.warns(pruw.PruwWarning, match="over half"):
        first.sync()
    first.sync()
    second.restore_state(first.export_state())
    second.sync()
