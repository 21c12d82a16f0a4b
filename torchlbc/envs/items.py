"""A catalogue's items: rows of content coordinates followed by a category's one-hot."""

from collections.abc import Iterator

import numpy as np

CATEGORIES = 4
_TOPICS = 256
_TOPIC_SPREAD = 0.1
_CHUNK_NUMBERS = 2**19
_SAMPLE_ROWS = 2048
_POWER_ITERATIONS = 10


def row_chunks(array: np.ndarray) -> Iterator[slice]:
    """Slices of a few megabytes each, so that no step needs a second copy of the catalogue."""
    rows = max(1, _CHUNK_NUMBERS // array.shape[1])
    return (slice(start, start + rows) for start in range(0, len(array), rows))


def generated_items(count: int, dim: int, generator: np.random.Generator) -> np.ndarray:
    """(A, dim): unit content vectors scattered about a fixed number of topics.

    A larger catalogue extends a smaller one with more items on the same topics. Independent
    vectors would make the best item ever more of an outlier, and the task harder with its size.
    """
    content_dim = dim - CATEGORIES
    centres = generator.standard_normal((_TOPICS, content_dim))
    scatter = generator.spawn(1)[0]
    items = np.empty((count, dim))
    for rows in row_chunks(items):
        topics = np.arange(*rows.indices(count)) % _TOPICS
        content = centres[topics] + _TOPIC_SPREAD * scatter.standard_normal(
            (len(topics), content_dim)
        )
        items[rows, :content_dim] = content / np.linalg.norm(content, axis=1, keepdims=True)
        items[rows, content_dim:] = np.eye(CATEGORIES)[topics % CATEGORIES]
    return items


def categorised_items(embeddings: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """(A, m + 4) from (A, m): the categories are the quartiles along a high-variance direction."""
    count, content_dim = embeddings.shape
    items = np.zeros((count, content_dim + CATEGORIES))
    content = items[:, :content_dim]
    content[:] = embeddings
    order = np.argsort(content @ _main_direction(content, generator), kind="stable")
    items[order, content_dim + np.arange(count) * CATEGORIES // count] = 1
    return items


def _main_direction(content: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    sample = content[:: max(1, len(content) // _SAMPLE_ROWS)]
    sample = sample - sample.mean(axis=0)
    direction: np.ndarray = generator.standard_normal(content.shape[1:])
    for _ in range(_POWER_ITERATIONS):
        direction = sample.T @ (sample @ direction)
        direction /= np.abs(direction).max() or 1.0
    return direction


def stage_moves(stages: int, roles: np.ndarray) -> np.ndarray:
    """The next stage (stages, categories). The roles are to go to the first stage, one back,
    nowhere and one on."""
    stage = np.arange(stages)
    moves = np.column_stack([np.zeros_like(stage), stage - 1, stage, stage + 1])
    return moves.clip(0, stages - 1)[:, roles]
