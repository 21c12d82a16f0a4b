"""Gymnasium-Robotics' PointMaze_UMaze-v3, from one end of the U to the other.

The reward is the maze's sparse one: 1 for each frame that the ball spends within 0.45 m of the
goal. Reaching the goal does not end the episode. The simulator is no dependency of the package.
Install it apart, and put that folder on PYTHONPATH:

    pip install --no-deps --target FOLDER gymnasium-robotics pettingzoo \\
        mujoco mujoco-core glfw imageio
"""

import gymnasium as gym
import numpy as np

HORIZON = 150
FRAMES_PER_STEP = 3
#: The rows and columns of the start and the goal. The seed moves each coordinate by up to 0.25 m.
CELLS = {"reset_cell": (3, 1), "goal_cell": (1, 1)}


class PointMaze(gym.Env):
    """The action is the force on the ball.

    The observation is the ball's position and velocity, then the goal's position.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)

    def __init__(self) -> None:
        self.maze = gym.make("gymnasium_robotics:PointMaze_UMaze-v3").unwrapped
        self.action_space = self.maze.action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        observation, info = self.maze.reset(seed=seed, options=CELLS)
        return self._flat(observation), info

    def step(self, action):
        total = 0.0
        for _ in range(FRAMES_PER_STEP):
            observation, reward, _, _, info = self.maze.step(action)
            total += float(reward)
        return self._flat(observation), total, False, False, info

    def close(self) -> None:
        self.maze.close()

    @staticmethod
    def _flat(observation: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([observation["observation"], observation["desired_goal"]])


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(PointMaze(), HORIZON)


def follow_waypoints(observation: np.ndarray) -> np.ndarray:
    """Steer by PD control to the U's first corner, then to its second, and then to the goal."""
    position, velocity, goal = np.split(observation, 3)
    x, y = position
    if y > 0.6:
        waypoint = goal
    elif x > 0.6:
        waypoint = np.array([0.8, 1.0])
    else:
        waypoint = np.array([1.0, -0.8])
    return np.clip(10 * (waypoint - position) - 2 * velocity, -1, 1).astype(np.float32)
