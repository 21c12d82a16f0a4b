"""The parent package's graph search, after Go-Explore, for text games. It has three changes:

- A step *offers* a list of commands, and a state's *menu* lists all that it has ever offered. A
  command's index in the menu, its *slot*, serves as the action, so the graph widens with the menus.
- Novelty counts commands together with sentences, and prefers verbs that tend to have an effect.
- An observation often hides part of the state, so the graph may hold short cuts that do not exist.
  The best episode is therefore kept as a *script*. Every second episode may start with a *trial*,
  which seeks the same return sooner: the graph's shortest route or, once state is known to be
  hidden, the script with a part left out (delta debugging).

`CommandSearch.commit` turns an episode's commands into slots and adds it to the graph. It sets
`hidden` if a command has had two results, and keeps the episode as the script if it is the best.
Value iteration runs when a plan is next asked for. The deployed policy follows the script in its
states, if `_deployed_script` prefers it, and else the plan or the Q-network.
"""
