"""The public name of the theorems' parameters."""

from torchlbc.learners.lsvi.theorem import TheoremSchedule, theorem_schedule

__all__ = ["TheoremSchedule", "theorem_schedule"]
