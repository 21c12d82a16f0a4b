"""The deployed policy of a table that has a controller."""

from collections.abc import Sequence

from torch import Tensor

from torchlbc.policies.base import DeployedPolicy, ExportRequest, PolicyInputs, nominals_of
from torchlbc.policies.table import LookupPolicy
from torchlbc.spaces.actions import ActionSet, State


class BootstrappedPolicy(DeployedPolicy):
    """Follows a `plan` in the states where `is_planned` gives 1, and the controller elsewhere."""

    reads_whole_observations = True

    def __init__(self, plan: DeployedPolicy, is_planned: LookupPolicy) -> None:
        super().__init__()
        self.plan = plan
        self.is_planned = is_planned

    def forward(self, inputs: PolicyInputs) -> Tensor:
        assert inputs.nominal is not None
        is_planned = self.is_planned(inputs._replace(masks=None)) > 0
        return self.plan(inputs).where(is_planned, inputs.nominal)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        return self.plan.action_values(inputs)

    def inputs_of(self, actions: ActionSet, states: Sequence[State]) -> PolicyInputs:
        return self.plan.inputs_of(actions, states)._replace(nominal=nominals_of(states))

    def encode(self, observations: Tensor) -> Tensor:
        return self.plan.encode(observations)

    def knows_masks(self, inputs: PolicyInputs) -> Tensor:
        return self.plan.knows_masks(inputs)

    def for_export(self, request: ExportRequest) -> DeployedPolicy:
        return BootstrappedPolicy(self.plan.for_export(request), self.is_planned)
