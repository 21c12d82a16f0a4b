"""Graph search in a tabular task, after Go-Explore (Ecoffet et al., 2021): return, then explore.

A *pair* is a state with one of its actions. The task is deterministic, so the tried pairs form a
graph that is an exact model. Its *root*, state 0, is where the very first episode started.

1. The `Explorer` picks an untried pair by its novelty, the return of the route to it, and its
   depth. From a start other than the root, it picks the most novel of the nearest ones.
2. It returns to that state by the shortest known route, tries the action, and goes on to the
   nearest state that has another untried one.
3. If it can reach none in time, it follows `GraphPlans.for_training`. That plan is greedy, unless
   rewards are noisy (Thompson sampling) or have been repeated too seldom to tell (*retests*).
4. `Search.commit` adds the transitions to the graph, and updates the routes and the frontier.
5. `Search.deployed` asks for `GraphPlans.greedy`, a `Plan` that runs value iteration when it is
   first used. The deployed action is that plan's `best_actions[step][state]`.

Unlike Go-Explore, the search keeps every state and not coarse cells, explores by untried actions
and not by random ones, and returns by playing a route and never by restoring the simulator. As in
R-max, it exploits only when nothing unknown is within reach.

| file | job |
|---|---|
| `config.py` | the hyperparameters |
| `explorer.py` | playing a training episode (steps 1 to 3) |
| `learner.py` | committing an episode, and deploying (steps 4 and 5) |
| `frontier.py` | the states with untried actions, and the routes to them |
| `novelty.py` | ranking untried pairs by an elliptical bonus, or by counts |
| `plans.py` | choosing the rewards to plan for, in training and in deployment |
| `policy.py`, `edges.py` | the greedy policy for those rewards, and its value iteration |
| `fitted_q/` | a Q-network that explores and acts if episodes keep starting in new states |
| `safe/` | the variant for a user's controller or limit |
| `text/` | the variant for text commands |
"""
