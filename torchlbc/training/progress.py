"""The progress bar of training."""

from torchlbc.progress import progress_bar
from torchlbc.training.loop import Listener, Outcome


class Progress(Listener):
    """Counts steps if there is a budget of them, and else episodes."""

    def __init__(self, episodes: int | None, steps: int | None, shown: bool, done: int = 0) -> None:
        self.steps = steps
        total, unit = (steps, "step") if steps else (episodes, "episode")
        self.bar = progress_bar(total, unit, shown, initial=done)

    def after(self, outcome: Outcome) -> None:
        if self.bar.disable:
            return
        regret = "" if outcome.regret is None else f", regret {outcome.regret:.4g}"
        best = outcome.best_known_return
        known = "" if best is None else f", best known {best:.4g}"
        self.bar.set_postfix_str(f"return {outcome.total_reward:.4g}{known}{regret}", refresh=False)
        self.bar.update(min(outcome.steps, self.steps - self.bar.n) if self.steps else 1)

    def close(self) -> None:
        self.bar.close()
