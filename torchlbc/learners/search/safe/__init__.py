"""`search` with a user's controller or limit: safe policy improvement on the graph of tried pairs.

Plans minimise violations first, and then maximise the return. With a controller they bootstrap on
it, as SPIBB does: a plan departs from the controller only in a state where
the graph shows all that the controller would do from there. The task is deterministic, so the
deployed policy then does at least as well from every start.

Exploration goes to the nearest untried pair by the route with the fewest violations. A table knows
nothing of a pair until it has tried it, so each pair that breaks the limit may do so once.
"""
