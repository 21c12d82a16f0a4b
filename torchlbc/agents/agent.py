"""The agent: it explores an episode at a time, and deploys what it has learned."""

import copy
import math
import warnings
import weakref
from collections.abc import Callable, Mapping
from functools import partial, wraps
from os import PathLike
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchlbc.agents import acting, exporting, saving
from torchlbc.agents.controller_record import ControllerRecord
from torchlbc.agents.identity import identity_of, require_alike
from torchlbc.agents.logged.episodes import LoggedEpisodes, unusable
from torchlbc.agents.logged.safeguards import with_safeguards
from torchlbc.agents.logged.table import LoggedTable
from torchlbc.agents.monitor import Monitor
from torchlbc.agents.needs import Needs, forbids_actions, has_constraints, missing
from torchlbc.agents.samples import Samples
from torchlbc.deploying.module import PolicyModule
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.experience.columns import notable_episodes
from torchlbc.experience.controller import Controller, own_copy
from torchlbc.experience.magnitudes import checked_magnitudes
from torchlbc.experience.rollout import (
    NOISE_STREAM,
    Episode,
    Policy,
    Rollout,
    Safeguards,
    episode_seed,
)
from torchlbc.features.quadratic import Quadratic
from torchlbc.files.logs import is_table
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.lqr.identification import gains_are_determined
from torchlbc.migration.checkpoints import migrated_state
from torchlbc.policies.base import DeployedPolicy, StateByState
from torchlbc.policies.generation import Totals
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS, MASK
from torchlbc.support.recording import recording
from torchlbc.support.signals import held, interruptible
from torchlbc.support.stateful import Stateful, as_bytes, from_bytes
from torchlbc.support.threads import torch_threads

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])


def _entry_point(method: Method) -> Method:
    """Run a public method on the agent's threads, and outside any inference mode of the caller's,
    whose tensors could not be trained later."""

    @wraps(method)
    def wrapper(agent: "Agent", *args: Any, **kwargs: Any) -> Any:
        usual_mode = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        if usual_mode and agent.threads == torch.get_num_threads():
            return method(agent, *args, **kwargs)  # The two contexts would cost a tenth of `act`.
        with torch_threads(agent.threads), torch.inference_mode(False):
            return method(agent, *args, **kwargs)

    return cast(Method, wrapper)


def _refuse_recording() -> None:
    if recording():
        raise InputError(
            "act and predict leave torch, so a trace or an export of them would repeat one action "
            "whatever it is given. Use agent.policy() or agent.export(path)."
        )


class Agent(Stateful):
    """Learns a policy from episodes. Build one with `make_agent`.

    It is a `torch.nn.Module`, so `state_dict()`, `load_state_dict()` and `.to(device)` work.

    Attributes:
        horizon: The most steps in an episode, H.
        features: The feature map, φ.
        learner: The way it learns, whose `name` is `lsvi`, `search`, `kernel`, `neural`, `es`,
            `race` or your class's.
        reason: One sentence on why it has that learner and those features.
        episodes: How many episodes it has learned from.
        out_of_span_episodes: How many of them met something that the data did not cover.
        contradictions: The first evidence against each assumption that the data has broken.
        threads: How many threads torch has while the agent works. A checkpoint does not store it.
    """

    plain = (
        "episodes",
        "masked",
        "env_has_masks",
        "one_step_episodes",
        "constraints_vary",
        "largest_reward",
    )

    def __init__(self, learner: Learner, reason: str) -> None:
        super().__init__()
        self.recipe = learner.recipe
        self.horizon = learner.recipe.horizon
        self.reason = reason
        self.features = learner.features
        self.learner = learner
        self.samples = Samples(learner.features)
        codec = self.samples.codec
        has_controller = self.recipe.controller is not None
        self.controller_record = ControllerRecord(codec) if has_controller and codec else None
        self.monitor = Monitor(learner)
        self.episodes = 0
        #: The largest magnitude of a reward so far.
        self.largest_reward = 0.0
        #: Whether an action has ever been forbidden, in training or in an evaluation.
        self.masked = False
        #: Whether the environment that it was made for reports which actions are allowed.
        self.env_has_masks = False
        #: Whether an episode has ever ended at its first step.
        self.one_step_episodes = False
        #: Whether the constraints or the action space have been seen to follow the state.
        self.constraints_vary = False
        #: False while an episode is being committed, and for good if that fails.
        self.consistent = True
        self._asked: Rollout | None = None
        self.threads = 1
        #: Whether a large budget would have given it `race`. A checkpoint does not store it.
        self.awaits_large_budget = False
        #: How many times in a row `predict` has been called with no state.
        self.stateless_calls = 0

    @property
    def contradictions(self) -> dict[str, str]:
        return self.monitor.contradictions

    @property
    def out_of_span_episodes(self) -> int:
        return self.monitor.out_of_span_episodes

    @property
    def rank(self) -> int:
        """How many directions of the features the data covers, summed over any separate layers."""
        return self.learner.rank

    @property
    def controller(self) -> Controller | None:
        """The controller that the deployed policy builds on. It is yours, unless `es` has tuned a
        copy of your module."""
        return self.learner.controller

    @property
    def best_known_return(self) -> float | None:
        """The return of the best whole episode that the data of `search` shows from the start, or
        its mean over the starts that have one. None if there is none."""
        best = self.learner.best_known_return()
        if best is not None and "dynamics" in self.contradictions:
            warnings.warn(
                "The same action in the same observation has had two results, so the agent cannot "
                "know what its plan earns. best_known_return is at most what one episode did, "
                "perhaps by luck. Measure the policy with evaluate_policy.",
                AssumptionWarning,
                stacklevel=2,
            )
        return best

    @_entry_point
    def act(
        self,
        observation: Any,
        step: int | None = None,
        mask: Any = None,
        *,
        candidates: Any = None,
        memory: dict | None = None,
        constraints: Any = None,
    ) -> Any:
        """Return the action to deploy: the best known one, with no exploration.

        It refuses to go without a `step`, `mask`, `memory` or `constraints` that its policy needs.
        A controller with state is reset at step 0. With a `memory`, each episode has a copy of it.

        Args:
            observation: As the environment gives it.
            step: How many steps the episode has taken.
            mask: (A,), non-zero for the allowed actions. Without it or `candidates`, the
                observation's own `action_mask` holds, or else the mask that a table has met.
            candidates: The allowed actions as a list. Offered actions need it, and the one that
                is chosen is returned as it was given.
            memory: A dict, empty at an episode's start, and the same at each of its steps. Some
                policies note there what the episode has done. Step 0 empties it.
            constraints: The environment's current `action_constraints`, or its current action
                space, or a list of both. They are needed where those follow the state.
        """
        _refuse_recording()
        return acting.act(self, observation, step, memory, mask, candidates, constraints)

    @_entry_point
    def top_k(
        self,
        observation: Any,
        k: int,
        step: int | None = None,
        mask: Any = None,
        *,
        candidates: Any = None,
        memory: dict | None = None,
        constraints: Any = None,
    ) -> tuple[Any, np.ndarray]:
        """Return the best k allowed actions and their values, best first.

        The first is the action of `act`, whose other arguments it takes. There are fewer than k if
        fewer are allowed. The actions are an array, or a list of the offered ones as they came.
        """
        _refuse_recording()
        return acting.top_k(self, observation, k, step, memory, mask, candidates, constraints)

    @_entry_point
    def predict(
        self,
        observations: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
        *,
        candidates: Any = None,
        constraints: Any = None,
    ) -> tuple[Any, np.ndarray]:
        """Act on one observation or a batch, by Stable-Baselines3's protocol.

        Returns the actions and the next `state`, which counts each episode's steps (n,) and carries
        its memory. The policy has no noise, whatever `deterministic` says. For a batch,
        `candidates` and `constraints` have an entry for each. A policy that needs the step or a
        memory takes a call with no `state` for the start of its episodes, and refuses a loop of
        such calls.
        """
        _refuse_recording()
        limits = (action_masks, candidates, constraints)
        return acting.predict(self, observations, state, episode_start, *limits)

    @property
    def needs(self) -> Needs:
        key = (self.episodes, self.revision, self.masked)
        return self.cached("needs", key, lambda: Needs(weakref.proxy(self)))

    @property
    def deployed_policy(self) -> DeployedPolicy:
        """The one policy behind evaluations, `act`, `predict` and `export`."""
        return self.cached("policy", (self.episodes, self.revision), self._new_deployed_policy)

    def _new_deployed_policy(self) -> DeployedPolicy:
        new_policy = partial(self.learner.deployed, self.episodes)
        if isinstance(policy := new_policy(), DeployedPolicy):
            # Even a move to the same device would empty the caches of the features that it shares.
            device = self.features.device
            return policy if device.type == "cpu" else policy.to(device)
        obstacle = "a learner whose deployed() returns a Policy, and not a DeployedPolicy,"
        return StateByState(cast(Callable[[], Policy], new_policy), obstacle)

    @_entry_point
    def policy(
        self,
        *,
        step: bool | None = None,
        mask: bool | None = None,
        memory: bool | None = None,
        top_k: int | None = None,
    ) -> PolicyModule:
        """Return the deployed policy as a module, from a batch of observations to actions.

        It holds no training data, and later training leaves it as it is. It takes every input
        without which it would earn less or take a forbidden action, and its `input_names` say
        which. True adds an input that it does not need. False is refused for one that it does.

        Args:
            step: Whether it takes the time step.
            mask: Whether it takes a mask.
            memory: Whether it takes and returns a memory, for a policy that has one.
            top_k: If given, it returns that many best actions (n, k, …) and their values (n, k).
        """
        return exporting.policy_of(self, {"step": step, "mask": mask, "memory": memory}, top_k)

    @_entry_point
    def export(
        self,
        path: str | PathLike[str],
        *,
        step: bool | None = None,
        mask: bool | None = None,
        memory: bool | None = None,
        top_k: int | None = None,
    ) -> tuple[str, ...]:
        """Write `policy` as a `.pt2` or `.onnx` file, which runs without torchlbc.

        The file is tried on stored observations first, and is not written unless it acts as the
        agent does. The options are those of `policy`. It returns the names of the file's inputs,
        and says on stderr why it has any that were not asked for.
        """
        return exporting.write(self, path, {"step": step, "mask": mask, "memory": memory}, top_k)

    def forward(self, *inputs: Any) -> None:
        raise InputError("An agent is not called. Use act, agent.policy() or agent.export(path).")

    @_entry_point
    def ask(
        self, observation: Any, mask: Any = None, candidates: Any = None, *, constraints: Any = None
    ) -> Any:
        """Return the action to explore with. The first call after an episode ends begins the next.

        The other arguments are as for `act`. After the first step they may come in `tell`'s info.
        """
        info = {MASK: mask, CANDIDATES: candidates, CONSTRAINTS: constraints}
        told = {} if self._asked is None else self._asked.episode.infos[-1]
        if self.constraints_vary and constraints is None and told.get(CONSTRAINTS) is None:
            raise missing("constraints")
        if self._asked is None:
            evaluation = next(iter(self.learner.evaluation_seeds()), None)
            self._asked = self.begin(observation, info, evaluation=evaluation)
        elif self._asked.waiting:
            raise InputError(
                "ask was called twice in a row. Call tell with what the step returned, or abandon "
                "to give the episode up."
            )
        else:
            self._asked.look_again(observation, info)
        return self._asked.choose()

    @_entry_point
    def tell(
        self,
        observation: Any,
        reward: Any,
        terminated: bool,
        truncated: bool,
        info: dict[str, Any] | None = None,
    ) -> bool:
        """Take what the step returned, and return whether the episode has ended."""
        rollout = self._asked
        if rollout is None or not rollout.waiting:
            raise InputError(
                "tell was called with no action waiting for its result. Call ask before each step."
            )
        if not all(np.ndim(flag) == 0 and flag in (0, 1) for flag in (terminated, truncated)):
            raise InputError(
                f"terminated and truncated are {terminated!r} and {truncated!r}, expected True or "
                "False. Call tell(observation, reward, terminated, truncated, info)."
            )
        ended = rollout.take(observation, reward, terminated, truncated, info or {})
        self._asked = None  # A commit that fails gives the episode up.
        if ended:
            with held():
                self.commit(rollout)
        else:
            self.commit_steps_if_due(rollout)
            self._asked = rollout
        return ended

    def abandon(self) -> None:
        """Give up the episode that `ask` began, if there is one.

        It leaves no trace, except for what `neural` has already learned from a long episode.
        """
        if self._asked is not None:
            self._asked.policy.abandon()
            self._asked = None

    @_entry_point
    def learn_from(
        self, data: Any, columns: Mapping[str, Any] | None = None, *, items: Any = None
    ) -> None:
        """Learn from logged data in one batch, or from none of it if any part does not fit.

        Args:
            data: A table with a row for each step, as a DataFrame or the path of a CSV or Parquet
                file. Or a Minari data set, or a list of episodes.
            columns: For a table, the columns of its `observation`, `action` and `reward`, and
                optionally of its `episode`, `step`, `time`, `next_observation`, `terminated`,
                `truncated`, `candidates` and `limit`. Each is a name, a range, a pattern or a
                list of those.
            items: If a table names its actions by labels or ids, those in the order of the actions:
                a list, a .txt file, or a table with the action's column or `columns["item"]`.
        """
        self.require_idle("learn_from")
        log: LoggedTable | LoggedEpisodes
        if is_table(data) or columns is not None or items is not None:
            log = LoggedTable(data, columns, items, self.features, self.recipe)
        else:
            log = LoggedEpisodes(data, self.features, self.recipe.limit and self.recipe.limit.key)
        if self.constraints_vary and not all(map(has_constraints, log.episodes)):
            remedy = f'Give each logged step\'s as its info["{CONSTRAINTS}"]; nothing was learned.'
            raise missing("constraints", remedy)
        with held():
            self._all_or_nothing(partial(self._keep_log, log), "Nothing was learned from the data.")

    def _keep_log(self, log: LoggedTable | LoggedEpisodes) -> None:
        """Check the lengths and magnitudes of a log's episodes, and hand them to the learner."""
        episodes = log.episodes
        if self.recipe.controller is not None or self.recipe.limit is not None:
            episodes = [self._with_safeguards(log, index) for index in range(len(episodes))]
        notable = notable_episodes(episodes)
        max_steps = math.inf if self.recipe.agent.share_layers else self.horizon
        for index, episode in notable.items():
            try:
                if len(episode.rewards) > max_steps:
                    raise InputError(
                        f"It has {len(episode.rewards)} steps, but the agent keeps data by step "
                        f"for a horizon of {self.horizon}. Cut the episodes there."
                    )
                self.largest_reward = self._checked_magnitudes(episode)
            except InputError as error:
                raise unusable(log.describe(index), error) from error

        self.consistent = False
        results = self.learner.commit_batch(episodes) if episodes else iter(())
        for index in range(len(episodes)):
            unseen = self.monitor.unseen_steps(notable[index]) if index in notable else []
            found = next(results)
            if unseen or found.out_of_span or found.complaints:
                number = self.episodes + index + 1
                self.monitor.observe(episodes[index], number, unseen, found, logged=True)
        self.learner.finish_batch()
        self._record_inputs(notable, logged=True)
        self.episodes += len(episodes)
        self.consistent = True

    def _with_safeguards(self, log: LoggedTable | LoggedEpisodes, index: int) -> Episode:
        try:
            episode = with_safeguards(log.episodes[index], self.features, self.recipe)
        except InputError as error:
            raise unusable(log.describe(index), error) from error
        if self.controller_record is not None:
            self.controller_record.add(episode)
        return episode

    def _checked_magnitudes(self, episode: Episode) -> float:
        """Refuse an episode whose numbers are too large, and return the largest reward with it."""
        generalises = self.learner.generalises
        return checked_magnitudes(episode, self.features, generalises, self.largest_reward)

    @_entry_point
    def add_items(self, embeddings: Any) -> range:
        """Append items (n, m) to the catalogue, and return their numbers as actions.

        All that the agent has learned applies to them at once. It must be an agent on whole
        embeddings, and any environment that it then plays must have the longer catalogue too.
        """
        self.require_idle("add_items")
        added = self.learner.add_items(embeddings)
        self._cache.clear()
        return added

    def _all_or_nothing(self, work: Callable[[], T], note: str) -> T:
        """Do long work that signals may stop. If it does not finish, the agent is as it was, and
        the exception gets the `note`."""
        before = copy.deepcopy(self.state_dict())

        def undo(error: BaseException) -> None:
            Stateful.load_state_dict(self, before)  # Its state may be too broken to copy.
            self.consistent = True
            error.add_note(note)

        return interruptible(work, undo)

    @_entry_point
    def weights(self) -> Tensor:
        """Return the weights (H, d) for which the deployed Q at step h is `weights[h] @ φ(s, a)`.

        They are the paper's θ̂_h + ω̂_h. For lists of work they are only the linear part of the
        score. `search` gives its graph's plan, with 0 for untried pairs, and `es` the weights of
        its policy.
        """
        return self.learner.weights(self.episodes)

    def gains(self) -> tuple[Tensor, Tensor]:
        """Return K (H, m, n) and k (H, m) of the best unbounded control, u = −K_h·x − k_h.

        They are refused until the data determines them. `act` plans within the bounds.
        """
        if not (isinstance(self.features, Quadratic) and isinstance(self.learner, LSVI)):
            raise InputError("Only an agent with features=quadratic has gains. Use weights().")
        spanned = f"The data spans {self.rank} of {self.learner.span_bound} directions"
        if not gains_are_determined(self.learner.layers):
            raise InputError(
                f"{spanned}, which does not determine the gains. Train for more episodes, or give "
                "logs whose inputs vary."
            )
        if self.rank < self.learner.span_bound:
            warnings.warn(
                f"{spanned}, since its states all lie in a subspace. These gains hold only there.",
                stacklevel=3,
            )
        feedback = torch.stack([self.features.feedback(row[:, None]) for row in self.weights()])
        return feedback[:, :, :-1], feedback[:, :, -1]

    @_entry_point
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint of all that it has learned, which `torchlbc.load` opens."""
        saving.save(self, path)

    @property
    def is_idle(self) -> bool:
        """Whether no episode that `ask` began is in progress."""
        return self._asked is None

    def require_idle(self, caller: str) -> None:
        if not self.is_idle:
            raise InputError(
                f"{caller} was called in the middle of an episode that ask began. Finish it with "
                "tell, or call abandon."
            )

    def begin(
        self,
        observation: Any,
        info: dict[str, Any],
        number: int = 0,
        evaluation: int | None = None,
        overlaps: bool = False,
    ) -> Rollout:
        """Begin a training episode in one copy. It leaves no trace unless it is committed.

        It explores, unless it is the `evaluation` for one of the learner's `evaluation_seeds`. If
        it `overlaps` with others, it gets a copy of any controller's state.
        """
        recipe = self.recipe
        if evaluation is None:
            seed = episode_seed(recipe.seed, NOISE_STREAM, self.episodes, number)
            explorer = self.learner.explorer(seed, self.episodes)
        else:
            explorer = self.learner.evaluator(evaluation)
        controller = recipe.controller if explorer.controller is None else explorer.controller
        if overlaps:
            controller = own_copy(controller)
        safeguards = Safeguards(controller, recipe.limit, recipe.agent.failure_reward)
        explains_ending = self.learner.explains_ending
        return Rollout(
            self.features, self.horizon, explorer, observation, info, explains_ending, safeguards
        )

    def commit(self, rollout: Rollout) -> Diagnostics:
        """Learn from an episode that `begin` began, once it has ended."""
        episode = rollout.episode
        unseen = self.monitor.unseen_steps(episode)
        self.consistent = False
        try:
            diagnostics = self._update_learner(self.learner.commit, rollout) or Diagnostics()
        finally:
            rollout.policy.abandon()
        self._record_inputs({0: episode}, logged=False)
        if self.controller_record is not None and rollout.policy.controller is None:
            self.controller_record.add(episode)
        self.episodes += 1
        self.consistent = True
        self.monitor.observe(episode, self.episodes, unseen, diagnostics, logged=False)
        return diagnostics

    def commit_generation(self, totals: Totals) -> Diagnostics:
        """Learn from episodes of the learner's `generation` that were played in lockstep."""
        self.consistent = False
        diagnostics = self.learner.commit_generation(totals)
        self.masked |= bool(totals.masked.any())
        self.one_step_episodes |= bool((totals.steps == 1).any())
        self.episodes += len(totals.rows)
        self.consistent = True
        return diagnostics

    def commit_steps_if_due(self, rollout: Rollout) -> bool:
        """Learn from the new steps of an unfinished episode, if the learner wants them by now.

        Returns whether it did.
        """
        episode = rollout.episode
        if len(episode.rewards) - episode.committed != self.learner.steps_per_commit:
            return False
        with held():
            self.consistent = False
            self._update_learner(self.learner.commit_steps, rollout)
            self._record_inputs({0: episode.since(episode.committed)}, logged=False)
            episode.committed = len(episode.rewards)
            self.revise()
            self.consistent = True
        return True

    def _update_learner(self, method: Callable[[Episode, Policy], T], rollout: Rollout) -> T:
        episode = rollout.episode
        commit: Callable[[], T] = partial(method, episode, rollout.policy)
        if self.learner.may_train_after(episode):
            after = f" after step {episode.committed}" if episode.committed else ""
            note = f"The last episode was not learned from{after}."
            commit = partial(self._all_or_nothing, commit, note)
        try:
            largest_reward = self._checked_magnitudes(episode)
            result = commit()
        except InputError:
            self.consistent = True  # A learner refuses an episode before it changes anything.
            raise
        self.largest_reward = largest_reward
        return result

    def _record_inputs(self, by_index: Mapping[int, Episode], logged: bool) -> None:
        """Record what new episodes show about the inputs that the deployed policy will get."""
        episodes = by_index.values()
        for index, episode in by_index.items():
            self.features.record_space_fit(episode.observations[0])
            self.samples.add(episode, self.episodes + index)
        if not self.masked:
            self.masked = any(forbids_actions(each, self.features.actions) for each in episodes)
        if logged and self.env_has_masks:
            # A log without masks does not show which actions the environment would forbid.
            self.masked |= any(all(x.allowed is None for x in e.states if x) for e in episodes)
        states = (state for episode in episodes for state in episode.states if state)
        self.constraints_vary |= any(state.constraints is not None for state in states)
        self.one_step_episodes |= any(len(episode.rewards) == 1 for episode in episodes)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_asked": None}

    def __repr__(self) -> str:
        return f"Agent(learner={self.learner.name}, episodes={self.episodes}: {self.reason})"

    def get_extra_state(self) -> Tensor:
        origin = {"version": saving.VERSION, "learner": self.learner.name, **self._identity}
        return as_bytes(from_bytes(super().get_extra_state()) | origin)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the plain values. The rest says where the state came from, and has been checked."""
        own = {name: value for name, value in from_bytes(state).items() if name in self.plain}
        super().set_extra_state(as_bytes(own))

    @property
    def _identity(self) -> dict[str, Any]:
        return self.cached("identity", None, lambda: identity_of(self.features, self.recipe))

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Load a state as any module does, but stay unchanged if it is refused."""
        before = copy.deepcopy(self.state_dict())
        try:
            return super().load_state_dict(*args, **kwargs)
        except RuntimeError:  # Torch raises it only after it has loaded every entry that fits.
            super().load_state_dict(before)
            raise

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        own = [key for key in state_dict if key.startswith(prefix)]
        state = migrated_state({key.removeprefix(prefix): state_dict.pop(key) for key in own})
        stored = from_bytes(state["_extra_state"]) if "_extra_state" in state else {}
        if (name := stored.get("learner", self.learner.name)) != self.learner.name:
            raise InputError(
                f"The state is that of an agent with learner={name}, and this one has "
                f"learner={self.learner.name}. Make it with the other's, or use torchlbc.load."
            )
        require_alike(self._identity, stored)
        self.abandon()
        state_dict.update({prefix + key: value for key, value in state.items()})
        super()._load_from_state_dict(state_dict, prefix, *rest)
