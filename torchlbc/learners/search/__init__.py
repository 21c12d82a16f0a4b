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

If episodes keep starting in new states, the Q-network of `fitted_q/` explores and acts in them.
`safe/` is the variant for a user's controller or limit, and `text/` that for text commands.
"""
