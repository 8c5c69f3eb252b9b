"""Every strategy, wrapper and mod of the installed Flower works or is refused, as the docs say."""

import inspect
import re
from pathlib import Path

import flwr.client.mod as legacy_mods
import flwr.clientapp.mod as mods
import flwr.server.strategy as legacy
import flwr.server.workflow as workflows
import flwr.serverapp.strategy as strategies
import numpy as np
import pytest
from flower_lab import Grid, start
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.compat.common import recorddict_compat
from flwr.compat.common.typing import GetParametersIns
from flwr.server import LegacyContext, SimpleClientManager
from flwr.server.workflow.default_workflows import default_init_params_workflow

import pruw.flower
from pruw.flower import PruwFedAvg, PruwMod

DOCS = Path(__file__).parents[2] / "docs/train/flower.md"
ZEROS = ArrayRecord({"w": Array(np.zeros(4, "f4"))})
NOT_PARTS = {"Result", "Strategy", "make_ffn"}
# A value for each argument that one of Flower's classes cannot do without.
ARGUMENTS = {
    "client_learning_rate": 0.1,
    "clip_norm": 1.0,
    "clipped_count_stddev": 1.0,
    "clipping_norm": 1.0,
    "delta": 1e-5,
    "epsilon": 1.0,
    "noise_multiplier": 0.1,
    "num_sampled_clients": 3,
    "sensitivity": 0.01,
}


def listed(module, verdict=""):
    """The names that the docs' table for a module has, in rows whose verdict begins so."""
    section = DOCS.read_text().split(f"| `{module.__name__}` |")[1].split("\n\n")[0]
    rows = [line.split(" | ") for line in section.splitlines()[2:]]
    cells = (row[0] for row in rows if row[1].startswith(verdict))
    return [name for cell in cells for name in re.findall(r"`(\w+)`", cell)]


def build(cls, **given):
    wanted = inspect.signature(cls).parameters
    return cls(**{name: ARGUMENTS[name] for name in wanted if name in ARGUMENTS}, **given)


def build_mod(module, name):
    mod = getattr(module, name)
    return build(mod) if inspect.isclass(mod) else mod


def wraps(cls):
    return "strategy" in inspect.signature(cls).parameters


def assert_untouched(model):
    status = model.conductor.status()
    assert (status.version, status.staged) == (0, 0)


@pytest.mark.parametrize("module", [strategies, mods, legacy_mods, legacy, workflows])
def test_the_docs_list_all_that_flower_has(module):
    # The legacy module of mods also hands out two of the current ones.
    shared = {name for name in mods.__all__ if getattr(legacy_mods, name) is getattr(mods, name)}
    exported = set(module.__all__) - NOT_PARTS - (shared if module is legacy_mods else set())
    verdicts = ("Works", "Needs", "Refused")
    assert sorted(name for own in verdicts for name in listed(module, own)) == sorted(exported)


@pytest.mark.parametrize("name", listed(strategies, "Works"))
def test_a_working_strategy_gives_flowers_own_result(create, name):
    model = create({"w": np.zeros(4)})
    options = {"proximal_mu": 0.5} if name == "FedProx" else {}

    def proximal(message, context, call_next):
        """Moves the trained weights to the minimum of |w - trained|² + mu |w - given|²."""
        mu = message.content["config"].get("proximal-mu", 0)
        given = message.content["arrays"]["w"].numpy()
        reply = call_next(message, context)
        if arrays := reply.content.get("arrays"):
            arrays["w"] = Array((arrays["w"].numpy() + mu * given) / (1 + mu))
        return reply

    ours = getattr(pruw.flower, f"Pruw{name}")(model.keys / "conductor.key", **options)
    ours.start(Grid(model, lambda *_: 3, mods=[PruwMod(), proximal]), num_rounds=2)
    grid = Grid(model, lambda *_: 3, mods=[proximal])
    dense = getattr(strategies, name)(**options).start(grid, ZEROS, 2).arrays["w"].numpy()
    np.testing.assert_allclose(dense, 4 if options else 6, atol=1e-5)
    np.testing.assert_allclose(model.pull()["w"], dense, atol=1e-5)


@pytest.mark.parametrize("name", listed(strategies, "Needs") + listed(strategies, "Refused"))
def test_any_other_strategy_commits_nothing_alone_and_names_what_to_use(model, name):
    cls = getattr(strategies, name)
    grid = Grid(model, lambda *_: 1)
    if wraps(cls):
        for wrapper in (cls, type("Own", (cls,), {})):
            for arrays in (ZEROS, ArrayRecord()):
                inner = PruwFedAvg(model.keys / "conductor.key")
                with pytest.raises(pruw.InputError, match=f"{name} would add no noise.*LocalDpMod"):
                    build(wrapper, strategy=inner).start(grid, arrays)
        assert not grid.seen
    else:
        for bases in ((PruwFedAvg, cls), (cls, PruwFedAvg)):
            with pytest.raises(pruw.InputError, match=f"{name} works on.*PruwFedProx"):
                type("Mixed", bases, {})
        assert not build(cls).start(grid, ArrayRecord([np.zeros(4)]), 1).arrays
        assert grid.errors() and all("PruwFedAvg" in error for error in grid.errors())
    assert_untouched(model)


@pytest.mark.parametrize("name", listed(strategies, "Refused"))
def test_a_refused_strategy_cannot_be_wrapped(name):
    cls = getattr(strategies, name)
    strategy = build(cls, strategy=strategies.FedAvg()) if wraps(cls) else build(cls)
    for wrapped in (strategy, Wrapper(Wrapper(strategy))):
        with pytest.raises(pruw.InputError, match=f"{name} (works on single|would protect nobody)"):
            pruw.flower.PruwAggregation(wrapped, "conductor.key", "trainer.key")


class Wrapper(strategies.Strategy):
    def __init__(self, inner):
        self.inner = inner

    def configure_train(self, *args):
        return self.inner.configure_train(*args)

    def aggregate_train(self, *args):
        return self.inner.aggregate_train(*args)

    def configure_evaluate(self, *args):
        return self.inner.configure_evaluate(*args)

    def aggregate_evaluate(self, *args):
        return self.inner.aggregate_evaluate(*args)

    def summary(self):
        self.inner.summary()


def test_a_wrapper_of_ones_own_works_unless_it_holds_a_model_or_hides_flowers(model):
    wrapper = Wrapper(PruwFedAvg(model.keys / "conductor.key"))
    grid = Grid(model, lambda *_: 1)
    with pytest.raises(pruw.InputError, match=r"Wrapper holds a model.*empty ArrayRecord"):
        wrapper.start(grid, ZEROS, 1)
    private = build(strategies.DifferentialPrivacyServerSideFixedClipping, strategy=wrapper)
    with pytest.raises(pruw.InputError, match="would add no noise"):
        private.start(grid, ArrayRecord(), 1)
    assert_untouched(model)
    wrapper.start(grid, ArrayRecord(), 1)
    np.testing.assert_allclose(model.pull()["w"], 1, atol=1e-5)


def train(model, chain, **config):
    grid = Grid(model, lambda *_: 1, mods=chain, examples={10: 1, 11: 1, 12: 1, 13: 1})
    strategy = PruwFedAvg(model.keys / "conductor.key", fraction_evaluate=0)
    strategy.start(grid, num_rounds=1, train_config=ConfigRecord(config))
    return model.pull()["w"]


@pytest.mark.parametrize("name", listed(mods, "Works"))
def test_a_working_mod_does_its_job(create, caplog, name):
    model = create({"w": np.zeros(10_000)})
    config = {"clipping_norm": 1.0} if name == "fixedclipping_mod" else {}
    w = train(model, [PruwMod(), build_mod(mods, name)], **config)
    if name == "LocalDpMod":
        # A step of length 100 is clipped to 1, and the mean of four has half of one's noise.
        assert w.mean() == pytest.approx(0.01, abs=0.002)
        assert w.std() == pytest.approx(0.01 * np.sqrt(2 * np.log(1.25e5)) / 2, rel=0.05)
    elif name == "fixedclipping_mod":
        np.testing.assert_allclose(w, 0.01, atol=1e-5)
    else:
        np.testing.assert_allclose(w, 1, atol=1e-5)
        assert re.search(r"(size|received): 80\d\d\d bytes", caplog.text)


REFUSED_MODS = [(mods, name, False) for name in listed(mods, "Refused")]
REFUSED_MODS += [(legacy_mods, name, False) for name in listed(legacy_mods, "Refused")]
REFUSED_MODS += [(module, name, True) for module, name, _ in REFUSED_MODS]
REFUSED_MODS += [(mods, "LocalDpMod", True)]
REFUSED_MODS += [(mods, "fixedclipping_mod", first) for first in (False, True)]


@pytest.mark.parametrize(("module", "name", "first"), REFUSED_MODS)
def test_a_mod_that_cannot_work_stops_the_run(model, module, name, first):
    mod = build_mod(module, name)
    with pytest.raises(pruw.InputError, match=r"PruwMod|flwr\.clientapp\.mod"):
        train(model, [mod, PruwMod()] if first else [PruwMod(), mod])
    assert_untouched(model)


def test_adaptive_clipping_is_refused_with_a_norm_given_by_hand(model):
    with pytest.raises(pruw.InputError, match="nothing adapts"):
        train(model, [PruwMod(), mods.adaptiveclipping_mod], clipping_norm=1.0)
    assert_untouched(model)


def test_one_node_with_such_a_mod_is_enough(model):
    def only_at_12(message, context, call_next):
        if context.node_id == 12:
            return legacy_mods.secaggplus_mod(message, context, call_next)
        return call_next(message, context)

    with pytest.raises(pruw.InputError, match="node 12 cannot train: remove secagg"):
        start(model, Grid(model, lambda *_: 1, mods=[PruwMod(), only_at_12]))
    assert_untouched(model)


def test_a_mod_of_ones_own_before_pruwmod_is_warned_of(model, caplog):
    def add_noise(message, context, call_next):
        return call_next(message, context)

    train(model, [mods.message_size_mod, mods.arrays_size_mod, PruwMod(), add_noise])
    assert "before PruwMod" not in caplog.text
    train(model, [add_noise, PruwMod()])
    assert "add_noise is listed before PruwMod" in caplog.text


@pytest.mark.parametrize("name", listed(legacy, "Refused"))
def test_a_legacy_strategy_can_neither_wrap_nor_extend_ours(model, name):
    cls = getattr(legacy, name)
    if wraps(cls):
        wrapper = build(cls, strategy=PruwFedAvg(model.keys / "conductor.key"))
        with pytest.raises(pruw.InputError, match=r"legacy.*PruwFedAvg"):
            wrapper.initialize_parameters(SimpleClientManager())
    with pytest.raises(pruw.InputError, match="PruwFedAvg"):
        type("Mixed", (PruwFedAvg, cls), {})


def test_legacy_messages_and_workflows_are_refused(model):
    grid = Grid(model, lambda *_: 1)
    content = recorddict_compat.getparametersins_to_recorddict(GetParametersIns({}))
    app = ClientApp(client_fn=lambda context: NumPyClient().to_client(), mods=[PruwMod()])
    for kind in ("get_parameters", "train", "evaluate"):
        assert "PruwFedAvg" in app(Message(content, 10, kind), grid.contexts[10]).error.reason
    context = Context(1, 0, {}, RecordDict(), {})
    context = LegacyContext(context, strategy=PruwFedAvg(model.keys / "conductor.key"))
    with pytest.raises(pruw.InputError, match=r"legacy.*PruwFedAvg"):
        default_init_params_workflow(grid, context)
    assert_untouched(model)
