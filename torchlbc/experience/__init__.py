"""Episodes, and what any learner may keep of them: stores, a graph, fits and counts."""
