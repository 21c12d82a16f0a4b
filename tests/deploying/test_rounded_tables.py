"""A table that rounds its observations does so in every way to act."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.building.test_recurrence import dial
from tests.support import seen_as
from torchlbc import fit, make_agent


@pytest.mark.parametrize(("unit", "copies"), [(0.1, 1), (np.float32(0.1), 20)])
@pytest.mark.slow
def test_exported_files_find_a_state_despite_its_rounding_error(unit, copies, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    space = spaces.Box(-1, 1, (copies,), np.asarray(unit).dtype)
    env = seen_as(dial(unit), space, lambda x: np.repeat(x, copies).astype(space.dtype))
    fit(agent := make_agent(env), env, 30)
    observations = (np.arange(-5, 8)[:, None] * np.full(copies, unit)).astype(space.dtype)
    observations = np.nextafter(observations, space.high)
    expected = [agent.act(each, 0) for each in observations]
    assert np.count_nonzero(expected) > 9  # An unknown state would get action 0.
    assert agent.predict(observations)[0].tolist() == expected
    steps = np.zeros(len(observations), dtype=np.int64)
    agent.export(tmp_path / "policy.pt2", step=True)
    policy = torch.export.load(tmp_path / "policy.pt2").module()
    assert policy(torch.from_numpy(observations), torch.from_numpy(steps)).tolist() == expected
    agent.export(tmp_path / "policy.onnx", step=True)
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert session.run(None, {"observations": observations, "step": steps})[0].tolist() == expected
