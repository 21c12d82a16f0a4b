"""The progress bar of training."""

from tqdm import tqdm

from torchlbc.training.loop import Listener, Outcome


class Progress(Listener):
    def __init__(self, done: int, total: int, shown: bool) -> None:
        self.bar = tqdm(total=total, initial=done, unit="episode", disable=not shown)

    def after(self, outcome: Outcome) -> None:
        regret = "" if outcome.regret is None else f", regret {outcome.regret:.4g}"
        self.bar.set_postfix_str(f"return {outcome.total_reward:.4g}{regret}", refresh=False)
        self.bar.update()

    def close(self) -> None:
        self.bar.close()
