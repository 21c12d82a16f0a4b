"""What `embeddings` compares the agent with: similarity alone, and two forms of LinUCB."""

import gymnasium as gym
import numpy as np

# The shared LinUCB scores at most this many actions: those most similar to the observation.
SHORTLIST = 64


class Similarity:
    """Takes the item whose embedding has the largest inner product with the observation."""

    def choose(self, observation: np.ndarray, items: np.ndarray, explore: bool) -> int:
        return int((items @ observation).argmax())

    def learn(self, observation: np.ndarray, action: int, item: np.ndarray, target: float) -> None:
        pass


class DisjointLinUCB:
    """LinUCB with weights of its own for each item, which start at that item's embedding."""

    def __init__(self, items: np.ndarray, bonus: float, ridge: float) -> None:
        self.bonus = bonus
        self.weights = np.pad(items, ((0, 0), (0, 1)))
        identity = np.eye(self.weights.shape[1], dtype=np.float32)
        self.inverses = np.tile(identity / ridge, (len(items), 1, 1))

    def choose(self, observation: np.ndarray, items: np.ndarray, explore: bool) -> int:
        x = np.append(observation, np.float32(0.3))
        scores = self.weights @ x
        if explore and self.bonus:
            leverages = (self.inverses.reshape(-1, len(x)) @ x).reshape(-1, len(x)) @ x
            scores += self.bonus * np.sqrt(leverages)
        return int(scores.argmax())

    def learn(self, observation: np.ndarray, action: int, item: np.ndarray, target: float) -> None:
        x = np.append(observation, np.float32(0.3))
        _recursive_least_squares(self.weights[action], self.inverses[action], x, target)


class SharedLinUCB:
    """LinUCB on (s ⊙ e, e, ⟨s, e⟩, 1), for items too many to have weights of their own."""

    def __init__(self, width: int, bonus: float, ridge: float) -> None:
        self.bonus = bonus
        self.weights = np.zeros(2 * width + 2, np.float32)
        self.weights[-2] = 1.0
        self.inverse = np.diag([1 / ridge] * (2 * width) + [10.0, 10.0]).astype(np.float32)

    def choose(self, observation: np.ndarray, items: np.ndarray, explore: bool) -> int:
        count = min(SHORTLIST, len(items))
        nearest = np.argpartition(items @ -observation, count - 1)[:count]
        rows = self._features(observation, items[nearest])
        scores = rows @ self.weights
        if explore and self.bonus:
            scores += self.bonus * np.sqrt(np.abs((rows @ self.inverse * rows).sum(axis=1)))
        return int(nearest[scores.argmax()])

    def learn(self, observation: np.ndarray, action: int, item: np.ndarray, target: float) -> None:
        x = self._features(observation, item[None])[0]
        _recursive_least_squares(self.weights, self.inverse, x, target)

    @staticmethod
    def _features(observation: np.ndarray, items: np.ndarray) -> np.ndarray:
        products = items * observation
        columns = [len(observation) ** 0.5 * products, items, products.sum(1), np.ones(len(items))]
        return np.column_stack(columns).astype(np.float32)


def _recursive_least_squares(weights, inverse, x: np.ndarray, target: float) -> None:
    direction = inverse @ x
    gain = direction / (1 + x @ direction)
    weights += gain * np.float32(target - weights @ x)
    inverse -= np.outer(gain, direction)


def play(peer, env: gym.Env, seed: int, train: bool) -> float:
    """Play one episode, and return what it earned. A peer regresses on the discounted returns."""
    observation, info = env.reset(seed=seed)
    steps, rewards = [], []
    for _ in range(env.horizon):
        offered = "action_candidates" in info
        items = info["action_candidates"] if offered else env.item_embeddings
        choice = peer.choose(observation, items, train)
        steps.append((observation, choice, items[choice]))
        observation, reward, ended, _, info = env.step(items[choice] if offered else choice)
        rewards.append(reward)
        if ended:
            break
    for at, step in enumerate(steps if train else ()):
        peer.learn(*step, np.polyval(rewards[at:][::-1], 1 - 2 / max(2, env.horizon)))
    return sum(rewards)
