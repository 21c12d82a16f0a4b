"""The items of the simulated recommenders, and how their categories move the user.

An item is a row of content coordinates, followed by its category's one-hot.
"""

from collections.abc import Iterator

import numpy as np

CATEGORIES = 4
# Generated items are scattered about this many topic vectors.
_TOPICS = 256
# The standard deviation of an item's coordinates about its topic, whose own have 1.
_TOPIC_STD = 0.1
# A catalogue is processed in chunks of about this many numbers.
_CHUNK_NUMBERS = 2**19
# The principal direction of given embeddings is estimated from about this many rows.
_SAMPLE_ROWS = 2048
_POWER_ITERATIONS = 10


def row_chunks(array: np.ndarray) -> Iterator[slice]:
    """Yield slices of a few megabytes each, so that the catalogue is never copied whole."""
    rows = max(1, _CHUNK_NUMBERS // array.shape[1])
    return (slice(start, start + rows) for start in range(0, len(array), rows))


def generated_items(count: int, dim: int, generator: np.random.Generator) -> np.ndarray:
    """Return items (A, dim) whose unit content vectors cluster about a fixed number of topics.

    A larger catalogue extends a smaller one with more items on the same topics. Independent
    vectors would make the best item ever more of an outlier, and the task harder with its size.
    """
    content_dim = dim - CATEGORIES
    centres = generator.standard_normal((_TOPICS, content_dim))
    noise_generator = generator.spawn(1)[0]
    items = np.empty((count, dim))
    for rows in row_chunks(items):
        topics = np.arange(*rows.indices(count)) % _TOPICS
        noise = noise_generator.standard_normal((len(topics), content_dim))
        content = centres[topics] + _TOPIC_STD * noise
        items[rows, :content_dim] = content / np.linalg.norm(content, axis=1, keepdims=True)
        items[rows, content_dim:] = np.eye(CATEGORIES)[topics % CATEGORIES]
    return items


def categorised_items(embeddings: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Extend embeddings (A, m) by four categories: the quartiles along their principal axis."""
    count, content_dim = embeddings.shape
    items = np.zeros((count, content_dim + CATEGORIES))
    content = items[:, :content_dim]
    content[:] = embeddings
    order = np.argsort(content @ _principal_direction(content, generator), kind="stable")
    items[order, content_dim + np.arange(count) * CATEGORIES // count] = 1
    return items


def _principal_direction(content: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Approximate the first principal component by power iteration on a sample of rows."""
    sample = content[:: max(1, len(content) // _SAMPLE_ROWS)]
    sample = sample - sample.mean(axis=0)
    direction: np.ndarray = generator.standard_normal(content.shape[1:])
    for _ in range(_POWER_ITERATIONS):
        direction = sample.T @ (sample @ direction)
        direction /= np.abs(direction).max() or 1.0
    return direction


def stage_dynamics(
    stages: int, appeal: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give each category a random role, and return their next stages (stages, 4) and appeal.

    The roles, in the order of `appeal`, send the user to the first stage, one stage back, nowhere
    and one stage on.
    """
    roles = generator.permutation(CATEGORIES)
    stage = np.arange(stages)
    moves = np.column_stack([np.zeros_like(stage), stage - 1, stage, stage + 1])
    return moves.clip(0, stages - 1)[:, roles], appeal[roles]
