"""Which learner a problem and some options get, and what the agent says about it."""

import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import torchlbc
from experiments.tasks.lists import Tour
from tests.learners.lsvi.dual.tasks import Rooms, Routing
from tests.offered_tasks import Commands, Items, Stories
from tests.support import Cart, Line, filmed, same_state, seen_as
from torchlbc import AssumptionWarning, InputError, OptionWarning, make_agent
from torchlbc.building.assembly import fixed_features
from torchlbc.building.problem import Problem
from torchlbc.building.registry import RULES
from torchlbc.commands.building import build_agent, build_env
from torchlbc.commands.command import composed
from torchlbc.commands.config import checked
from torchlbc.envs import LQR, Catalog, DeepSea, LinearSystem


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def pole():
    return gym.make("CartPole-v1")


def only(observations, actions):
    both = {"observation_space": observations, "action_space": actions, "horizon": 5}
    return lambda: type("Spaces", (gym.Env,), both)()


def pushed(observations, actions):
    return observations * (2 * actions[:, None] - 1)


def floats(count):
    return spaces.Box(-1, 1, (count,))


TWO, TEXT = spaces.Discrete(2), spaces.Text(5)
#: The problem and the options; the learner, the features, and words from the reason.
TABLE = [
    (lake, {}, "search", "tabular", "numbered"),
    (lake, {"noise": "flat"}, "lsvi", "tabular", "agent.noise=flat rules out search"),
    (lake, {"noise": "tiered"}, "lsvi", "tabular", "agent.noise=tiered rules out search"),
    (lake, {"kind": "rmax"}, "lsvi", "tabular", "agent=rmax rules out"),
    (lake, {"share_layers": False}, "lsvi", "tabular", "agent.share_layers=false"),
    (lake, {"regression": "constrained"}, "lsvi", "dense_one_hot", "oracle/regression=constrained"),
    (lake, {"learner": "lsvi"}, "lsvi", "tabular", "as asked"),
    (lake, {"features": "tabular"}, "search", "tabular", "were given"),
    (lambda: gym.wrappers.FlattenObservation(lake()), {}, "search", "tabular", "discrete"),
    (pole, {}, "kernel", "adaptive", "continuous"),
    (pole, {"memory": "exact"}, "lsvi", "grid", "agent.memory=exact rules out kernel"),
    (pole, {"features": {"count": 257}}, "lsvi", "grid", "a grid's options"),
    (pole, {"kind": "rlsvi"}, "lsvi", "grid", "agent=rlsvi"),
    (pole, {"horizon": 1}, "lsvi", "grid", "the horizon is 1"),
    (pole, {"learner": "lsvi"}, "lsvi", "grid", "as asked"),
    (pole, {"learner": "neural"}, "neural", "learned", "as asked"),
    (lambda: filmed(Line()), {}, "neural", "learned", "are pictures"),
    (lambda: filmed(Cart(whole=False)), {}, "neural", "learned", "pictures that do not recur"),
    (lambda: filmed(Cart(whole=False)), {"noise": "tiered"}, "lsvi", "tabular", "rules out neural"),
    (
        lambda: filmed(seen_as(lake(), floats(1), lambda x: [x / 2])),
        {},
        "search",
        "tabular",
        "discrete",
    ),
    (pole, {"features": "learned"}, "neural", "learned", "were given"),
    (pole, {"learner": "search"}, "search", "tabular", "takes no others"),
    (pole, {"features": pushed}, "lsvi", "module", "were given"),
    (pole, {"features": {"module": pushed}}, "lsvi", "module", "features.module"),
    (pole, {"features": {"encoder": torch.nn.Linear(4, 3)}}, "lsvi", "encoder", "a net"),
    (pole, {"guide": "grid"}, "search", "tabular", "a guide"),
    (LQR, {}, "lsvi", "quadratic", "declares"),
    (lambda: Catalog(items=20), {}, "lsvi", "action_embedding", "declares"),
    (Commands, {}, "search", "tabular", "texts"),
    (lambda: Routing(width=4), {}, "lsvi", "action_embedding", "has item_embeddings"),
    (lambda: Rooms(3, "offers", 64), {}, "lsvi", "action_embedding", "offers embeddings"),
    (Items, {}, "lsvi", "action_embedding", "offers"),
    (Items, {"learner": "neural"}, "neural", "learned", "as asked"),
    (Tour, {}, "neural", "learned", "the earlier choices"),
    (Tour, {"kind": "rlsvi"}, "lsvi", "action_embedding", "agent=rlsvi rules out neural"),
    (only(TWO, spaces.MultiDiscrete([10] * 4)), {}, "search", "tabular", "numbered"),
    (only(TWO, spaces.MultiBinary(14)), {}, "lsvi", "additive", "combinations of choices"),
    (only(TWO, spaces.MultiBinary(14)), {"learner": "neural"}, "neural", "learned", "as asked"),
    (only(TWO, spaces.Box(0, 20_000, (1,), int)), {}, "search", "tabular", "numbered"),
    (only(TWO, spaces.Box(0, 999, (3,), int)), {}, "neural", "learned", "many combinations"),
    (only(TWO, torchlbc.Slate(9, 2)), {}, "lsvi", "additive", "slates"),
    (only(floats(2), spaces.MultiBinary(40)), {}, "neural", "learned", "many combinations"),
    (only(floats(2), spaces.MultiBinary(40)), {"kind": "rlsvi"}, "lsvi", "additive", "rlsvi"),
    (only(floats(2), spaces.MultiDiscrete([3] * 6)), {}, "neural", "learned", "continuous"),
    (only(TWO, spaces.Tuple([TWO, floats(1)])), {}, "neural", "learned", "mix choices"),
    (only(TWO, floats(1)), {}, "lsvi", "parabola", "numbered"),
    (only(floats(2), spaces.Discrete(65)), {}, "neural", "learned", "continuous"),
    (only(floats(1), spaces.Discrete(257)), {}, "neural", "learned", "continuous"),
    (only(floats(1), spaces.Discrete(100)), {"horizon": 1}, "lsvi", "grid", "the horizon is 1"),
    (only(floats(8), spaces.Discrete(100)), {"horizon": 1}, "neural", "learned", "continuous"),
    (only(floats(4), TWO), {}, "kernel", "adaptive", "at most 4 continuous numbers"),
    (only(floats(4), TWO), {"learner": "neural"}, "neural", "learned", "as asked"),
    (only(floats(5), TWO), {}, "neural", "learned", "continuous"),
    (only(floats(1), floats(1)), {"discount": 0.9}, "neural", "learned", "continuous"),
    (only(floats(1), floats(1)), {"learner": "kernel"}, "kernel", "adaptive", "as asked"),
    (only(floats(1), floats(1)), {"share_layers": False}, "neural", "learned", "continuous"),
    (only(floats(1), floats(1)), {"argmax": "parabola"}, "lsvi", "grid", "=parabola rules"),
    (only(floats(2), spaces.MultiBinary(40)), {"horizon": 1}, "lsvi", "additive", "horizon is 1"),
    (only(floats(9), TWO), {"kind": "rlsvi"}, "lsvi", "grid", "agent=rlsvi"),
    (only(floats(9), TWO), {"features": pushed}, "lsvi", "module", "were given"),
    (only(TWO, TWO), {"controller": lambda _: 0}, "search", "tabular", "a controller or a limit"),
    (only(floats(4), TWO), {"limit": "margin"}, "neural", "learned", "a limit was given."),
    (lambda: Cart(spare=7), {}, "neural", "learned", "continuous"),
    (lambda: Cart(dtype=np.int64, whole=False), {}, "kernel", "adaptive", "continuous"),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*features.count")
@pytest.mark.parametrize(("make", "options", "learner", "kind", "words"), TABLE)
def test_a_problem_and_options_give_a_learner_and_its_reason(make, options, learner, kind, words):
    agent = make_agent(env := make(), **options)
    assert agent.learner.name == learner
    assert f"on {kind} features" in agent.reason
    assert words in agent.reason
    assert agent.reason in repr(agent)
    if type(env).__name__ == "Spaces":
        assert agent.ask(env.observation_space.sample()) in env.action_space


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*features.count")
def test_every_rule_decides_some_case(tmp_path, embedded, empty_cache, monkeypatch):
    reasons = [make_agent(make(), **options).reason for make, options, *_ in TABLE]
    (tmp_path / "items.txt").write_text("tea\nmilk\n")
    np.save(tmp_path / "items.npy", np.eye(2))
    system = LinearSystem()
    np.save(tmp_path / "inputs.npy", system.item_embeddings)
    for env, name in ((DeepSea(3), "items.txt"), (DeepSea(3), "items.npy"), (system, "inputs.npy")):
        reasons.append(make_agent(env, {"file": str(tmp_path / name)}).reason)
    for make in (
        only(floats(513), TWO),
        only(floats(2), TEXT),
        only(floats(8), spaces.Discrete(2049)),
    ):
        with pytest.raises(InputError, match="No features fit") as refusal:
            make_agent(make())
        reasons.append(str(refusal.value))
    with pytest.raises(InputError, match=r"features\.model was given for pictures") as refusal:
        fixed_features(Problem.of(filmed(Line())), {"model": "owner/name"}, torch.device("cpu"))
    reasons.append(str(refusal.value))
    reasons.append(make_agent(Stories()).reason)
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    reasons.append(make_agent(Stories()).reason)
    assert [rule.when for rule in RULES if not any(rule.when in each for each in reasons)] == []


def test_new_text_games_get_a_sentence_model_or_are_told_of_it(embedded, monkeypatch, tmp_path):
    agent = make_agent(env := Stories())
    assert "on sentence features" in agent.reason
    assert make_agent(Stories(starts=[0])).learner.name == "search"
    torchlbc.fit(agent, env, 2)
    agent.save(path := tmp_path / "agent.pt")
    with pytest.raises(InputError, match="features='auto'"):
        torchlbc.load(path)
    assert torch.equal(torchlbc.load(path, "auto").weights(), agent.weights())
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    assert "features=sentence" in (table := make_agent(env)).reason
    assert table.learner.name == "search"


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lake, {"learner": "dqn"}, "learner must be auto or es or kernel or lsvi"),
        (lake, {"learner": dict}, r"subclass of torchlbc\.learners\.Learner"),
        (lake, {"learner": {"kind": "search", "novelti": 0}}, "Did you mean novelty"),
        (lake, {"learner": {"kind": "search", "novelty": "no"}}, "must be a number"),
        (lake, {"learner": "search", "kind": "rmax"}, "agent=rmax cannot be used with search"),
        (lake, {"learner": "lsvi", "noise": "guided"}, "or use learner=search features=tabular"),
        (lake, {"learner": "neural", "noise": "tiered"}, "tiered cannot be used with neural"),
        (lake, {"features": "tabular", "regression": "constrained"}, "features=dense_one_hot"),
        (
            lake,
            {"features": "tabula"},
            "features.kind must be auto or tabular or .* or learned or raw,",
        ),
        (pole, {"learner": "kernel", "features": "grid"}, "cannot take features=grid"),
    ],
)
def test_a_learner_that_cannot_be_had_is_refused(make, options, message):
    with pytest.raises(InputError, match=message):
        make_agent(make(), **options)


@pytest.mark.parametrize(
    ("make", "options", "name"),
    [
        (lake, {"capacity": 10}, "agent.capacity"),
        (lake, {"epsilon": 0.3}, "agent.epsilon"),
        (lake, {"ridge": 0.3, "noise": "tiered"}, "agent.ridge"),
        (lake, {"features": {"order": 3}}, "features.order"),
        (pole, {"reward_noise": 0.3}, "agent.reward_noise"),
        (LQR, {"argmax": {"chunk_size": 8}}, "oracle.argmax.chunk_size"),
    ],
)
def test_an_option_that_is_not_read_is_named(make, options, name):
    with pytest.warns(OptionWarning, match=f"does not read {name},"):
        make_agent(make(), **options)


@pytest.mark.filterwarnings("error::torchlbc.OptionWarning")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lake, {"discount": 0.9, "reward_noise": 0}),
        (lake, {"kind": "epsilon_greedy", "epsilon": 0.3, "ridge": 0.3}),
        (pole, {"capacity": 10, "ridge": 0.3, "sigma": 1}),
        (pole, {"features": {"kind": "grid", "centres": 3}, "null_threshold": 0.1}),
    ],
)
def test_an_option_that_is_read_is_stored_in_silence(make, options):
    stored = vars(make_agent(make(), **options).recipe.agent)
    assert all(stored[name] == value for name, value in options.items() if name != "features")


def test_whole_numbers_play_the_same_episodes_in_either_type():
    def returns(dtype):
        env = seen_as(
            lake(), spaces.Box(0, 3, (2,), dtype), lambda at: np.array(divmod(at, 4), dtype)
        )
        return list(torchlbc.fit(make_agent(env, horizon=10), env, 30).returns)

    assert returns(np.float32) == returns(np.int64)
    assert returns(np.float32)[-1] == 1


def test_a_mask_is_never_state():
    def trained(dtype):
        space = spaces.Dict(cell=spaces.Discrete(16), action_mask=spaces.Box(0, 1, (4,), dtype))
        env = seen_as(lake(), space, lambda at: {"cell": at, "action_mask": np.ones(4, dtype)})
        torchlbc.fit(agent := make_agent(env, horizon=10), env, 30)
        assert torchlbc.evaluate_policy(agent, env, 1).mean == 1
        return agent.learner.state_dict()

    assert same_state(trained(np.float32), trained(np.int8))


def test_a_table_says_so_at_the_first_fraction():
    class Late(Cart):
        horizon, steps = 5, 0

        def step(self, action):
            self.steps += 1
            observation, *rest = super().step(action)
            return observation if self.steps > 180 else 0 * observation + 1, *rest

    agent = make_agent(env := Late())
    assert agent.learner.name == "search"
    with pytest.warns(AssumptionWarning) as caught:
        torchlbc.fit(agent, env, 10)
    assert sum("not made of whole numbers" in str(each.message) for each in caught) == 1


def test_a_time_limit_that_is_zero_until_a_reset_is_read_after_one():
    pytest.importorskip("minigrid")
    assert make_agent("BabyAI-GoToRedBallNoDists-v0").horizon == 64


def test_fractions_under_an_integer_space_are_not_cut_off():
    env = Cart(dtype=np.int64, whole=False)
    with warnings.catch_warnings(action="error"):
        features = make_agent(env, pushed).features
    code = features.encode(np.array([0.25, -1.5]))
    assert features.pair(code[None], torch.tensor([1])).tolist() == [[0.25, -1.5]]


NUMBERS = {"sigma": 2, "growth": 2, "reward_noise": 2, "dither": 0.5, "reward_bound": 2, "bonus": 2}
NUMBERS |= {"capacity": 9, "ridge": 2, "lookahead": 2, "discount": 0.5, "null_threshold": 2}


@pytest.mark.parametrize(
    ("make", "learner", "unread"),
    [
        (lake, "search", "sigma"),
        (only(floats(4), TWO), "kernel", "null_threshold"),
        (only(floats(1), floats(1)), "neural", "capacity"),
    ],
)
def test_no_number_changes_the_learner(make, learner, unread):
    with pytest.warns(OptionWarning, match=rf"does not read .*agent\.{unread}"):
        agent = make_agent(make(), clip=False, **NUMBERS)
    assert agent.learner.name == learner


@pytest.mark.parametrize(
    ("overrides", "learner", "kind", "options"),
    [
        ("", "lsvi", "tabular", {"noise": "tiered", "reward_noise": 0}),
        ("env=frozen_lake", "lsvi", "tabular", {"noise": "tiered"}),
        ("env=cliff_walking", "lsvi", "tabular", {"noise": "tiered"}),
        ("env=deep_sea", "lsvi", "tabular", {"noise": "tiered"}),
        ("agent.sigma=1", "lsvi", "tabular", {"noise": "flat"}),
        ("agent=rlsvi", "lsvi", "tabular", {"kind": "rlsvi"}),
        ("learner=search", "search", "tabular", {"noise": "guided"}),
        ("env=deep_sea features=learned", "neural", "learned", {}),
        ("env=deep_sea features=adaptive", "kernel", "adaptive", {}),
        ("env=deep_sea env.size=3 agent.memory=replay", "lsvi", "dense_one_hot", {"noise": "flat"}),
        ("env=deep_sea env.size=3 oracle/regression=constrained", "lsvi", "dense_one_hot", {}),
        ("env=mountain_car", "kernel", "adaptive", {"capacity": 5000}),
        ("env=mountain_car agent.sigma=2", "kernel", "adaptive", {"sigma": 2}),
        ("env=pendulum agent.discount=0.995", "neural", "learned", {"discount": 0.995}),
        ("env=pendulum features=fourier", "lsvi", "fourier", {}),
        ("env=mountain_car learner=lsvi", "lsvi", "grid", {}),
        ("env=mountain_car agent=rlsvi", "lsvi", "grid", {"kind": "rlsvi"}),
        ("env=acrobot_grid", "lsvi", "rbf", {"sigma": 1}),
        ("env=mountain_car_continuous_grid agent.sigma=2", "lsvi", "rbf", {"discount": 0.99}),
    ],
)
def test_a_preset_runs_what_it_says(overrides, learner, kind, options):
    config = checked(composed(overrides.split()))
    agent = build_agent(config, build_env(config))
    assert agent.learner.name == learner
    assert f"on {kind} features" in agent.reason
    assert options.items() <= vars(agent.recipe.agent).items()


def test_an_option_that_the_guide_does_not_read_is_named():
    guide = {"kind": "rbf", "centres": 3, "degree": 7}
    with pytest.warns(OptionWarning, match=r"does not read guide\.degree\."):
        make_agent("MountainCar-v0", guide=guide)
