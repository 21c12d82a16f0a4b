"""Spaces, features, masks, limits and seeds as users bring them."""

import enum
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit, TransformAction, TransformObservation

import torchlbc
from tests.learners.lsvi.internals import planned
from tests.support import Faulty, Graph, Listed, greedy_return, one_hot, random_graph, same_state
from torchlbc import AssumptionWarning, InputError
from torchlbc.envs import LQR, DeepSea, LatentStates
from torchlbc.features import Product

both_paths = pytest.mark.parametrize(
    "features", [lambda env: None, one_hot], ids=["table", "dense"]
)


def trained(env, features=None, horizon=3, episodes=30, **options):
    agent = torchlbc.make_agent(env, features, horizon, **{"reward_noise": 0} | options)
    torchlbc.fit(agent, env, episodes)
    return agent


def corridor(length=3):
    """Action 1 moves on at a cost of 1, and pays 10 at the end. Action 0 stays, at a cost of 2."""
    successors = [[state, state + 1 if state < length - 1 else -1] for state in range(length)]
    return Graph(successors, [[-2, -1]] * (length - 1) + [[-2, 10]])


class Offset(gym.Env):
    observation_space, action_space = spaces.Discrete(19, start=2), spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 20, {}

    def step(self, action):
        assert action in self.action_space
        return 2, float(action == -1), False, False, {}


def offset_features(observations, actions):
    return torch.nn.functional.one_hot(3 * (observations - 2) + actions + 1, 57)


@pytest.mark.parametrize("features", [None, "dense_one_hot", "linear", offset_features])
def test_spaces_that_start_elsewhere(features):
    env = Offset()
    if features == "linear":
        features = Product(env.observation_space, env.action_space)
    agent = trained(env, features)
    assert [agent.act(20, 0), agent.act(2, 1), agent.act(2, 1, candidates=[0, 1]) >= 0] == [
        -1,
        -1,
        1,
    ]


NAMES = ["hall", "stairs", "attic"]
OBSERVATIONS = {
    "tuple": (spaces.Tuple([spaces.Discrete(3)] * 2), lambda s: (s, 0), lambda b: b[0]),
    "dict": (
        spaces.Dict(room=spaces.Text(8), floor=spaces.Discrete(3)),
        lambda s: {"room": NAMES[s], "floor": 0},
        lambda b: torch.tensor([NAMES.index(n) if n in NAMES else 0 for n in b["room"]]),
    ),
    "multi_discrete": (spaces.MultiDiscrete([3, 2]), lambda s: np.array([s, 1]), lambda b: b[:, 0]),
    "multi_binary": (
        spaces.MultiBinary(2),
        lambda s: np.array([s > 0, s > 1], dtype=np.int8),
        lambda b: b.sum(dim=1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_structured_observations(kind, dense, tmp_path):
    space, observe, state_of = OBSERVATIONS[kind]
    env, listed = TransformObservation(corridor(), observe, space), one_hot(corridor())
    features = (lambda batch, actions: listed(state_of(batch), actions)) if dense else None
    trained(env, features).save(tmp_path / "agent.pt")
    assert greedy_return(torchlbc.load(tmp_path / "agent.pt", features), env) == 8


class Colour(enum.Enum):
    RED, GREEN, BLUE = range(3)


@dataclass(frozen=True)
class Place:
    index: int


class Room:
    def __init__(self, number):
        self.number = number

    def __eq__(self, other):
        return self.number == other.number

    def __hash__(self):
        return self.number


@pytest.mark.parametrize(
    "observe", [Colour, Place, Room, str, bytes, lambda s: frozenset({s, "x"})]
)
def test_any_hashable_observation(observe, tmp_path):
    env = TransformObservation(corridor(), observe, spaces.Space())
    trained(env).save(tmp_path / "agent.pt")
    assert greedy_return(torchlbc.load(tmp_path / "agent.pt"), env) == 8


@pytest.mark.parametrize(
    "space",
    [
        spaces.MultiDiscrete([2, 3], start=[0, -1]),
        spaces.MultiBinary(2),
        spaces.Box(0, 1, (2,), int),
    ],
)
def test_structured_actions(space):
    def decode(action):
        assert action in space
        return int(action.tolist() == [1, 0])

    env = TransformAction(corridor(), decode, space)
    assert greedy_return(trained(env, episodes=60), env) == 8


@pytest.mark.parametrize(
    "space", [spaces.Tuple([spaces.Text(3)]), spaces.Dict(a=spaces.Discrete(2), b=spaces.Text(3))]
)
def test_an_unusable_action_space_is_named(space):
    with pytest.raises(InputError, match=rf"{type(space).__name__}.*Wrap the environment"):
        torchlbc.make_agent(TransformAction(corridor(), int, space), horizon=3)


@pytest.mark.parametrize("memory", ["table", "exact", "replay"])
def test_an_array_changed_in_place_equals_its_copying_twin(memory):
    array = np.zeros(1)

    def in_place(state):
        array[0] = state
        return array

    def state(observe):
        env = TransformObservation(random_graph(0), observe, spaces.Box(0, 4, (1,), np.float64))
        if memory == "table":
            return trained(env, "tabular").state_dict()
        listed = one_hot(env.unwrapped)
        features = lambda batch, actions: listed(batch[:, 0].round().long(), actions)  # noqa: E731
        return trained(env, features, memory=memory).state_dict()

    assert same_state(state(in_place), state(lambda state: np.array([float(state)])))


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda s, a: torch.ones(1, 4), r"shape \(1, 4\), expected \(7, d\)"),
        (lambda s, a: torch.ones(len(a)), r"shape \(7,\), expected \(7, d\)"),
        (lambda s, a: torch.ones(len(a), 4 + (len(a) != 7)), r"\(6, 5\), expected \(6, 4\)"),
        (lambda s, a: (1 / (s - 2 + a - 1))[:, None], r"NaN or inf for observation .*2.* action 1"),
        (lambda s, a: (1.0 - s).sqrt()[:, None], r"NaN or inf for observation .*2"),
        (lambda s, a: np.ones((len(a), 2)), "returned ndarray, expected a tensor"),
        (lambda s, a: torch.zeros(len(a), 2), "zero for every state and action"),
        (Listed, "an instance"),
        (lambda s, a: s[:, None] @ torch.ones(1, 2), r"raised RuntimeError.*torch.int64 \(7,\)"),
    ],
)
def test_a_faulty_feature_map_is_explained(features, message):
    with pytest.raises(InputError, match=message):
        trained(corridor(), features)


def test_the_rank_of_float32_features_is_judged_at_their_precision():
    env = LatentStates(reward_noise=0)
    wide = env.feature_table @ np.random.default_rng(0).normal(size=(16, 24))
    for table in (torch.tensor(wide).float(), torch.tensor(wide).float().double()):
        agent = trained(env, Listed(table), 12, 15)
        assert agent.rank == 16
        assert max(torchlbc.fit(agent, env, 5).regrets) < 1e-3


@pytest.mark.parametrize("options", [{}, {"memory": "replay", "ridge": 0}, {"noise": "flat"}])
def test_duplicates_and_a_zero_item_do_not_stop_exploration(options):
    items = np.array([[0, 0, 0], [1, 1, 0], [1, 1, 0], [0, 0, 1], [-1, -1, 0.5]])
    env = Graph([[-1] * 5], [items @ [0.1, 0.1, 1.0]])
    features = Product(env.observation_space, env.action_space, actions=items)
    assert trained(env, features, **options).act(0, 0) == 3


def test_a_direction_that_the_design_sample_missed_is_explored():
    rare = 123_456_789
    base = Graph([[1, 0], [-1, -1]], [[0.0, 0.1], [0.0, 5.0]])
    env = TransformObservation(base, lambda s: s * rare, spaces.Discrete(10**9))
    listed = one_hot(base)
    agent = trained(env, lambda s, a: 1e-12 * listed((s == rare).long(), a))
    assert agent.rank == 4
    assert greedy_return(agent, env) == pytest.approx(5.1)


@both_paths
@pytest.mark.parametrize("limit", [3, 4])
def test_the_goal_on_the_very_step_of_the_time_limit(features, limit):
    env = TimeLimit(corridor(), limit)
    agent = trained(env, features(env), noise="tiered")
    values = [planned(agent, 0, step)[1][-1].item() for step in range(3)]
    assert values == pytest.approx([8, -2, -1])


@both_paths
def test_a_truncated_state_keeps_its_value(features):
    class Impatient(Graph):
        def step(self, action):
            observation, reward, *_, info = super().step(action)
            return observation, reward, False, True, info

    env = Impatient([[1], [1]], [[0.0], [1.0]], starts=(0, 1))
    agent = torchlbc.make_agent(env, features(env), 3, reward_noise=0, noise="tiered")
    with pytest.warns(AssumptionWarning, match="truncated after 1 steps.*horizon=1") as caught:
        history = torchlbc.fit(agent, env, 30)
    assert len(caught) == 1
    assert set(history.regrets) == {None}
    assert planned(agent, 0, 0)[1][-1].item() == pytest.approx(2.0)


def test_the_horizon_must_be_known_and_within_the_limit():
    with pytest.raises(InputError, match=r"horizon 3 exceeds .* limit of 2"):
        torchlbc.make_agent(TimeLimit(corridor(), 2), horizon=3)
    with pytest.raises(InputError, match=r"horizon 3 exceeds .* limit of 2"):
        torchlbc.fit(trained(corridor()), TimeLimit(corridor(), 2), 1)
    with pytest.raises(InputError, match="give a horizon"):
        torchlbc.make_agent(gym.make("CliffWalking-v1"))
    assert torchlbc.make_agent(gym.make("Taxi-v4")).horizon == 200


@pytest.mark.parametrize("memory", ["table", "exact", "replay"])
def test_masks_hold_in_acting_in_backups_and_after_loading(memory, tmp_path):
    # One reward function covers the masked action, which would make state 1 look the better.
    table = np.array([[[1, 0, 0], [0, 1, 0], [0, 0, 0]], [[0, 0, 1], [0, 0, 2], [0, 0, 99.0]]])
    table = np.concatenate([table, [[[0, 0, 3], [0, 0, 0], [0, 0, 0]]]])
    masks = [[1, 1, 0], [1, 1, 0], [1, 0, 0]]
    env = Graph([[1, 2, -1], [-1] * 3, [-1] * 3], table[:, :, 2], masks=masks)
    features = None if memory == "table" else Listed(table)
    options = {"memory": "replay"} if memory == "replay" else {}
    trained(env, features, 2, **options).save(tmp_path / "agent.pt")
    agent = torchlbc.load(tmp_path / "agent.pt", features)
    assert greedy_return(agent, env) == 3
    assert agent.act(1, 1, mask=[1, 0, 0]) == 0
    with pytest.raises(InputError, match="allows no action"):
        agent.act(0, 0, mask=np.zeros(3))
    with pytest.raises(InputError, match=r"shape \(2,\), expected \(3,\)"):
        agent.act(0, 0, mask=[1, 1])


@both_paths
def test_deployment_prefers_a_known_loss_to_an_untried_zero(features):
    # Action 0 ends at a loss; action 1 loses less, but leads where nothing has been tried.
    env = Graph([[-1, 1, -1], [1, 1, 1]], [[-3, -1, 0], [-9, -9, -9]], masks=[[1, 1, 0], [1, 1, 1]])
    agent = torchlbc.make_agent(env, features(env), 2, reward_noise=0)
    env.step = lambda action, step=env.step: (*step(action)[:3], True, {})
    with pytest.warns(AssumptionWarning, match="truncated"):
        torchlbc.fit(agent, env, 20)
    assert agent.rank == 2
    assert agent.act(0, 0, [1, 1, 1]) == 0
    assert agent.act(0, 1, [1, 1, 1]) == 1


def test_an_unseen_observation_gets_an_allowed_action():
    assert torchlbc.make_agent(corridor(), horizon=3).act(2, 0, mask=[0, 1]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "features"),
    [("FrozenLake-v1", None), ("FrozenLake-v1", "dense_one_hot"), ("Blackjack-v1", None)],
)
def test_random_dynamics_are_reported_once_with_evidence(name, features):
    env = gym.make(name)
    with pytest.warns(AssumptionWarning, match=r"action \d in .* led to .*not determin") as caught:
        trained(env, features, 10, 100, reward_noise="auto")
    assert len(caught) == 1


def test_incomplete_features_are_reported_with_the_remedy():
    with pytest.warns(AssumptionWarning, match="not Bellman complete.*agent.memory=replay"):
        trained(LatentStates(bellman_error=0.2), None, 6, reward_noise="auto")


@pytest.mark.parametrize("seed", [np.int64(1), 0, 2**32, 2**80])
def test_seeds_that_work(seed):
    assert greedy_return(trained(corridor(), seed=seed), corridor()) == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"nosie": "flat"}, "no option agent.nosie. Did you mean noise"),
        ({"noise": "loud"}, "agent.noise must be auto or guided or tiered"),
        ({"sigma": float("nan")}, "agent.sigma must be a number at least 0"),
        ({"reward_noise": -1}, "agent.reward_noise must be auto or theorem or a number"),
        ({"argmax": "lqr"}, "needs features=quadratic.* Use oracle/argmax=enumerate"),
        ({"argmax": "gradient"}, "no gradient. Use oracle/argmax=enumerate"),
        ({"regression": "random_walk", "noise": "tiered"}, "Use agent.noise=flat"),
        (
            {"regression": "constrained", "features": "tabular"},
            "use learner=lsvi features=dense_one_hot",
        ),
        ({"features": "dense_one_hot", "kind": "rmax"}, "needs features=tabular"),
        ({"features": "quadratic"}, "need Box observations"),
        ({"device": "meta"}, "device=meta cannot be used"),
        ({"horizon": 10**12}, "GB of memory.*Shorten the horizon"),
        ({"features": lambda s, a: torch.ones(len(a), 10**6)}, "d = 1000000 .*GB.*fewer features"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(InputError, match=message):
        torchlbc.make_agent(DeepSea(3), **options)


def test_continuous_actions_name_the_oracles_that_work():
    with pytest.raises(InputError, match="oracle/argmax=lqr or oracle/argmax=gradient"):
        torchlbc.make_agent(LQR(), argmax="enumerate")


def test_a_step_past_the_horizon_and_a_foreign_environment_are_refused():
    agent = trained(corridor())
    with pytest.raises(InputError, match="plans steps 0 to 2"):
        agent.act(0, 3)
    with pytest.raises(InputError, match="Make an agent for this environment"):
        torchlbc.fit(agent, corridor(4), 1)


def test_a_nan_reward_leaves_the_agent_as_it_was():
    agent = torchlbc.make_agent(Faulty("nan"), horizon=3)
    with pytest.raises(InputError, match="reward nan at step 0") as failure:
        torchlbc.fit(agent, Faulty("nan"), 60)
    assert len(failure.value.history.returns) == 49
    assert same_state(
        agent.state_dict(), trained(Faulty(""), None, 3, 49, reward_noise="auto").state_dict()
    )


def test_a_table_takes_one_state_in_any_form_and_refuses_what_is_none():
    agent = trained(corridor())
    assert {agent.act(each, 0) for each in (0, np.int8(0), np.array([0]), torch.tensor([0]))} == {1}
    for mistake in (corridor().reset(), "x"):
        with pytest.raises(InputError, match="does not fit Discrete"):
            agent.act(mistake, 0)
    space = spaces.Dict(grid=spaces.Box(0, 2, (5, 5), np.int8))
    agent = trained(
        TransformObservation(corridor(), lambda s: {"grid": np.full((5, 5), s, np.int8)}, space)
    )
    assert (
        agent.act({"grid": [[0] * 5] * 5}, 0) == agent.act({"grid": np.zeros((5, 5), int)}, 0) == 1
    )


def test_a_mask_that_changes_at_one_observation_is_reported():
    env = Graph([[0, 0, 0]], [[0.0, 1.0, 2.0]], masks=[[1, 1, 0]])
    agent = trained(env)
    env.masks = [[1, 0, 1]]
    with pytest.warns(AssumptionWarning, match="observation 0 allowed other actions"):
        torchlbc.fit(agent, env, 1)


def test_regret_is_unknown_if_the_tables_optimum_is_masked():
    class Tabled(Graph):
        P = {0: {0: [(1.0, 0, 1.0, True)], 1: [(1.0, 0, 5.0, True)]}}  # noqa: RUF012

        def optimal_value(self):
            """Not the method that the meter looks for."""

    for mask, regret in (([1, 0], None), ([0, 1], 0)):
        env = Tabled([[-1, -1]], [[1.0, 5.0]], masks=[mask])
        assert torchlbc.fit(trained(env), env, 1).regrets == [regret]


def test_a_contextual_bandit_is_no_contradiction():
    env = gym.make("FrozenLake-v1")
    assert trained(env, None, 1).contradictions == {}


def test_a_module_may_hold_dropout_and_change_its_inputs():
    class Careless(Listed):
        def forward(self, observations, actions):
            rows = super().forward(observations, actions)
            observations += 1
            return torch.nn.functional.dropout(rows, 0.5, self.training)

    agent = torchlbc.make_agent(corridor(), Careless(one_hot(corridor()).table), 3).train()
    torchlbc.fit(agent, corridor(), 20)
    assert greedy_return(agent, corridor()) == 8


def test_a_parameter_as_a_table_keeps_no_graph():
    env, table = corridor(), torch.nn.Parameter(torch.eye(2))
    agent = trained(env, Product(env.observation_space, env.action_space, actions=table))
    assert not agent.weights().requires_grad


def test_gradient_ascent_acts_under_inference_mode():
    agent = trained(LQR(2, 1), None, 2, 1, argmax="gradient")
    with torch.inference_mode():
        inside = agent.act(np.ones(2), 0)
    assert inside == agent.act(np.ones(2), 0)


def test_a_file_of_embeddings_needs_no_constant_of_its_own(tmp_path):
    items = np.random.default_rng(0).normal(size=(40, 3))
    np.save(tmp_path / "items.npy", items)
    env = Graph([[0] * 40], [items @ [1.0, -2.0, 0.5]])
    agent = trained(env, {"file": str(tmp_path / "items.npy")}, 5, 6)
    assert greedy_return(agent, env) == pytest.approx(env.optimal_value(0, 5))


def test_a_given_sigma_is_not_lost_on_tiered_noise():
    assert torchlbc.make_agent(DeepSea(3), learner="lsvi", sigma=5).recipe.agent.noise == "flat"


@pytest.mark.parametrize(
    ("name", "text", "columns", "dim"),
    [
        ("items.csv", 'id,price,embedding\n0,9.5,"[0.1, 0.2]"\n1,4.5,"[0.3, 0.4]"\n', None, 2),
        ("items.csv", "price,x1,x2\n9.5,0.1,0.2\n4.5,0.3,0.4\n", "x*", 2),
        ("items.txt", "2 3\nkettle 0.1 0.2 0.5\nmug 0.3 0.4 0.5\n", None, 3),
    ],
)
def test_a_file_of_actions_is_read_as_it_says(name, text, columns, dim, tmp_path, capsys):
    (tmp_path / name).write_text(text)
    options = {"file": str(tmp_path / name), "columns": columns}
    items = torchlbc.make_agent(corridor(), options, 3).features.items
    assert items.shape == (2, dim + 1) and items[:, :2].tolist() == [[0.1, 0.2], [0.3, 0.4]]
    assert f"2×{dim}" in capsys.readouterr().err


def test_a_terminal_cost_is_learned_with_no_option():
    env = LQR(system="double_integrator", Qf=[[30, 0], [0, 5]], horizon=5)
    agent = torchlbc.make_agent(env)
    torchlbc.fit(agent, env, 3)
    with pytest.raises(InputError, match="does not determine the gains"):
        agent.gains()
    torchlbc.fit(agent, env, 12)
    np.testing.assert_allclose(agent.gains()[0], env.optimal_gains(5), atol=1e-6)
    with pytest.raises(InputError, match="never meet its end"):
        torchlbc.make_agent(env, horizon=4)
