"""Neural fitted Q iteration (Riedmiller, 2005), for the states that a table has never met.

`search` records the transitions of the (state, action) pairs that it has tried in a graph, which
does not generalise. So when episodes keep starting in new states, it also fits a Q-network.

`Search._update_network` gives each episode to `FittedQ.add`, which stores binary features of its
states. Whenever the tried pairs have grown by a few percent, `FittedQ.fit` runs one update:

1. The network gets an input for each feature that is new.
2. It predicts Q for the untried pairs of the stored states.
3. Value iteration on the graph gives each tried pair a target, bootstrapping on those predictions.
4. The network is regressed on the targets, starting from its last weights.

This differs from the published method in four ways. Targets come from up to a horizon of Bellman
backups, and not from one, since the graph is an exact model. Values are scaled to [0, 1] and fitted
by cross-entropy. Once the discount is seen to prefer the worse of two episodes, the network also
learns the finite-horizon return (read the top of targets.py first). And the policy prefers a pair's
target to the network's value, and penalises an action that it has already taken in that state.
"""
