"""A stored `state_dict()` that a migration can edit."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchlbc.support.stateful import as_bytes, from_bytes

_PLAIN = "_extra_state"


class StoredState(dict[str, Any]):
    """Maps dotted keys to tensors. A module is named by its prefix, such as `learner.replay.`."""

    def plain(self, module: str) -> dict[str, Any]:
        """Return a module's plain values, which are stored together as JSON."""
        return from_bytes(self[module + _PLAIN]) if module + _PLAIN in self else {}

    def update_plain(self, module: str, **values: Any) -> None:
        self[module + _PLAIN] = as_bytes(self.plain(module) | values)

    def owners(self, ending: str) -> dict[str, Tensor]:
        """Return the learner's entries that have this ending, by what comes before it."""
        own = (key for key in self if key.startswith("learner.") and key.endswith(ending))
        return {key.removesuffix(ending): self[key] for key in own}

    def rename(self, patterns: Mapping[str, str | None]) -> None:
        """Rewrite the keys by each regular expression in turn. None drops the keys that match."""
        for pattern, replacement in patterns.items():
            matching = {key: self.pop(key) for key in list(self) if re.search(pattern, key)}
            if replacement is not None:
                self.update({re.sub(pattern, replacement, key): x for key, x in matching.items()})

    def copy_module(self, source: str, target: str) -> None:
        own = [key for key in self if key.startswith(source)]
        self.update({target + key.removeprefix(source): self[key] for key in own})

    def rename_plain(self, modules: str, names: Mapping[str, str | None]) -> None:
        """Rename the plain values of the `modules` that match this regular expression."""
        for key in self:
            if re.fullmatch(modules + _PLAIN, key):
                self[key] = as_bytes(renamed(from_bytes(self[key]), names))


def renamed(values: Mapping[str, Any], names: Mapping[str, str | None]) -> dict[str, Any]:
    """Give values their new names. A value whose new name is None is dropped."""
    pairs = ((names.get(name, name), value) for name, value in values.items())
    return {name: value for name, value in pairs if name is not None}
