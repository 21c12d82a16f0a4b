"""The learner `search` for text commands."""

import dataclasses
import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchlbc.diagnostics.audit import Audit
from torchlbc.errors import short
from torchlbc.experience.graph import END, renumbered
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.tables.commands import CommandTable, slots_in
from torchlbc.learners.base import Diagnostics
from torchlbc.learners.search.fitted_q.policy import NetworkActor
from torchlbc.learners.search.learner import Search
from torchlbc.learners.search.novelty import Novelty
from torchlbc.learners.search.text.explorer import CommandExplorer
from torchlbc.learners.search.text.novelty import CommandCounts, VerbCounts
from torchlbc.learners.search.text.policy import PlanOrNetwork, ScriptOrPlan
from torchlbc.learners.search.text.script import Script
from torchlbc.planning.memory import Comparison
from torchlbc.policies.base import DeployedPolicy, Evidence, StateByState
from torchlbc.spaces.actions import State
from torchlbc.support.stateful import view


class CommandSearch(Search):
    """Explores a text game by graph search. The package's docstring says what differs."""

    plain = (*Search.plain, "hidden", "width")
    features: CommandTable

    def setup(self) -> None:
        super().setup()
        self.script = Script()
        self.verbs = VerbCounts()
        # Do not look for a time limit that is reported as `terminated`. That search keeps pairs'
        # numbers, which widening changes, and here such an ending counts as hidden state anyway.
        self.time_limit.terminates = False
        #: Whether a command has had two results or two rewards in what looked like one state.
        self.hidden = False

    @property
    def width(self) -> int:
        """The number of slots that each state has in the graph."""
        return self.graph.actions

    @width.setter
    def width(self, width: int) -> None:
        self.graph.actions = width

    @property
    def trusts_script(self) -> bool:
        """Whether the script is to be believed rather than the graph."""
        return self.hidden and self._can_replay and bool(self.script.rewards)

    @property
    def _can_replay(self) -> bool:
        """Whether replays have been exact, and the return is undiscounted like the script's."""
        return not self.script.random and self.recipe.agent.discount == 1

    def _counts(self) -> Novelty:
        return CommandCounts(self.constants.sentences)

    def _new_explorer(self, episodes: int, *arguments: Any) -> CommandExplorer:
        trial = self._next_trial() if episodes % 2 and self._can_replay else []
        return CommandExplorer(*arguments, verbs=self.verbs.overlay(), trial=trial)

    def _next_trial(self) -> list[str]:
        """Return commands that may earn the script's return sooner.

        Until state is known to be hidden, they are the graph's route to the script's last reward.
        """
        script = self.script
        routes = self.routes
        if self.hidden:
            return script.next_trial()
        last = script.paying_length - 1
        if last < 0 or len(self.starts) > 1:
            return []
        state = script.states[last]
        total = routes.returns[state] + script.rewards[last]
        if routes.depth[state] >= last or not math.isclose(total, script.total):
            return []
        route = reversed(routes.route_to(state, self.width))
        return [*(self.features.action_name(*pair) for pair in route), script.commands[last]]

    def _training_plan(self, start: int, generator: np.random.Generator, episodes: int) -> Policy:
        plan = self.plans.for_training(start, generator, episodes)
        has_seen_reward = self.rewards.lowest < self.rewards.highest
        script = self.script if self.trusts_script and has_seen_reward else None
        return ScriptOrPlan(self.features, lambda: plan, script)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        in_slots, changed_step = self._in_slots(episode)
        self._widen(max(len(state.offer or ()) for state in in_slots.states if state))
        diagnostics = super().commit(in_slots, explorer)
        for step in range(len(episode.rewards)):
            self.verbs.add(episode, step)
        states = [END if s is None else self.features.number(s.code) for s in episode.states]
        if states[0] == 0 and episode.is_whole(self.recipe.horizon):  # State 0 is the first start.
            trial = explorer.trial if isinstance(explorer, CommandExplorer) else []
            self.script.add(episode, states, trial)
        if self.trusts_script and len(self.starts) == 1:
            self.best_known = self.script.total
            diagnostics.best_known = self.script.total
        if changed_step is not None:
            diagnostics.complaints["masks"] = (
                f"the observation {short(episode.observations[changed_step])} offered other "
                "commands than before. Plans count on all that it has ever offered, and a table "
                "knows nothing of a new command, so the policy may be poor. Put whatever decides "
                "the list in the observation, or use features=sentence."
            )
        return diagnostics

    def _in_slots(self, episode: Episode) -> tuple[Episode, int | None]:
        """Return an episode with slots for its commands and whole menus for its offers, and a step
        whose offer differed from its state's menu, if there is one."""
        menus: dict[Hashable, list[str]] = {}
        states = list(episode.states)
        actions = []
        changed_step = None
        for step, state in enumerate(episode.states):
            if state is None:
                continue
            menu = menus.setdefault(state.code, list(self.features.menu(state.code)))
            if state.offer is not None and menu and set(menu) != set(state.offer):
                changed_step = step
            slots = slots_in(menu, list(map(str, state.offer or menu)))
            states[step] = State(state.code, torch.tensor(slots) if slots else None, menu)
            if step < len(episode.actions):
                actions.append(torch.tensor(menu.index(episode.env_actions[step])))
        return dataclasses.replace(episode, states=states, actions=actions), changed_step

    def _widen(self, needed: int) -> None:
        """Make room for this many slots in every state, and a quarter more."""
        if needed > self.width:
            width = needed + needed // 4
            self._check_size(self.graph.states + self.recipe.horizon, width)
            parents = view(self.routes.parent)
            parents[:] = np.where(parents < 0, parents, renumbered(parents, self.width, width))
            self.graph.widen(width)
            self.features.widen(width)
            self.revise()

    def _audit(self, audit: Audit, comparison: Comparison) -> None:
        """Set `hidden`, and report hidden state where it explains what looks like randomness."""
        super()._audit(audit, comparison)
        episode = audit.episode
        script = self.script
        # Two rewards for one pair at one time step count too. Only a replay can show true noise.
        self.hidden |= bool(comparison.nondeterministic) or self.graph.timed.noisy
        replayed = episode.env_actions == script.commands and episode.rewards == script.rewards
        if self._can_replay and len(self.starts) <= 1 and "dynamics" in audit.complaints:
            del audit.complaints["dynamics"]
            transition = episode.quote(comparison.nondeterministic[0])
            evidence = f"{transition}, but earlier the same command there led elsewhere"
        elif self.trusts_script and replayed:
            evidence = "the best episode was repeated exactly, yet a command has had two results"
        else:
            return
        audit.complaints["hidden"] = (
            f"{evidence}. The observation hides part of the state, so the agent will deploy the "
            "best episode that it has played, and a better one may exist. Pass step to act, or put "
            "all of the state in the observation."
        )

    def best_known_return(self) -> float | None:
        if self.trusts_script and len(self.starts) == 1:
            return self.script.total
        return super().best_known_return()

    def _deployed_policy(self) -> DeployedPolicy:
        plan = ScriptOrPlan(self.features, lambda: self.plans.greedy, self._deployed_script())
        if self.fitted_q.net is None:
            return StateByState(lambda: plan, "text", plan.default_step)
        if not self._network_leads:
            mixed = partial(PlanOrNetwork, self.fitted_q, plan, self._has_tried)
            return StateByState(mixed, "text", plan.default_step)
        targets = self._deployed_targets()
        network = partial(NetworkActor, self.fitted_q, lambda: targets)
        return StateByState(network, "text", plan.default_step)

    def _deployed_script(self) -> Script | None:
        """Return the script if it is to be deployed. With one start, it also wins a tie with the
        graph's plan when no state is known to be hidden, since only the script has been played."""
        if self.trusts_script:
            return self.script
        if self._can_replay and len(self.starts) == 1:
            return self.script if self.script.earns(self._planned_return() or 0.0) else None
        return None

    def _plan_needs_step(self, evidence: Evidence) -> bool:
        if (script := self._deployed_script()) is None:
            return super()._plan_needs_step(evidence)
        return script.needs_step(self.hidden)
