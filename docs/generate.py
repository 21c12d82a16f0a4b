"""Write the pages of options and of the API, the table of rules, and the notebook."""

import dataclasses
from pathlib import Path

import jupytext
import nbformat

from docs.api_page import api_page
from torchlbc.building.registry import DECLARED, FOR_LARGE_BUDGETS, GIVEN, LEARNERS, RULES
from torchlbc.commands.command import composed
from torchlbc.commands.composing import CONF, GROUPS
from torchlbc.commands.config import EvaluationSettings, ExportSettings, checked
from torchlbc.settings import options, shown
from torchlbc.training.config import ENV_SETTINGS, Config

DOCS = Path(__file__).parent
_MARK = "<!-- `make docs` writes this table from the code's own. -->"
_INTRODUCTION = """<!-- `make docs` writes this page from the options' declarations. -->
# Options

Set an option with `KEY=VALUE`, as [the command line](command-line.md) explains. From Python, the
`agent.*` options are keywords of `make_agent`, and the others go into its dicts `features`,
`argmax` and `regression`. A preset may change a default: `torchlbc train env=NAME --help` shows the
values in force. [How it works](how-it-works.md#glossary) explains the terms."""


def options_page() -> str:
    """Return the page that lists every preset and option."""
    presets = ["| group | presets |", "|---|---|"]
    for group in GROUPS:
        names = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
        presets.append(f"| `{group}` | {', '.join(f'`{name}`' for name in names)} |")
    sections: dict[str, list] = {}
    for row in options(dataclasses.replace(Config(), env=checked(composed([])).env)):
        group = row[0].partition(".")[0] if "." in row[0] else "general"
        if group != "env":
            sections.setdefault(group.capitalize(), []).append(row)
    for kind, settings in ENV_SETTINGS.items():
        rows = options(settings(), "env.")
        sections[f"`env={kind}`"] = [row for row in rows if row[0] not in ("env.name", "env.kind")]
    sections["`torchlbc evaluate`"] = list(options(EvaluationSettings()))
    sections["`torchlbc export`"] = list(options(ExportSettings()))
    blocks = [_INTRODUCTION, "## Presets", "\n".join(presets)]
    for title, rows in sections.items():
        lines = ["| key | default | meaning |", "|---|---|---|"]
        for key, value, text in rows:
            default = f"`{shown(value)}`" if value not in ("", "???") else "required"
            lines.append(f"| `{key}` | {default} | {text.replace('|', '&#124;')} |")
        blocks += [f"## {title}", "\n".join(lines)]
    return "\n\n".join(blocks) + "\n"


def learners_page() -> str:
    """Return the page on learners, with the table between its two marks written afresh."""

    chosen = [each for each in LEARNERS if each is not FOR_LARGE_BUDGETS]

    def features(kind: str) -> str:
        return kind if kind in (GIVEN, DECLARED) else f"`{kind}`"

    def learners(kind: str) -> str:
        return " or else ".join(f"`{each.name}`" for each in chosen if kind in each.kinds)

    kinds = dict.fromkeys(kind for rule in RULES for kind in rule.kinds)
    special = [kind for kind in kinds if learners(kind) not in ("", "`lsvi`")]
    pairs = "; ".join(f"`{kind}` gets {learners(kind)}" for kind in special)
    rows = [f"The features decide the learner: {pairs}; and any others get `lsvi`.", ""]
    rows += ["| if | the features are |", "|---|---|"]
    for rule in RULES:
        outcome = ", or else ".join(map(features, rule.kinds)) or f"refused. {rule.remedy}"
        rows.append(f"| {rule.when} | {outcome} |")
    before, _, after = (DOCS / "learners.md").read_text("utf-8").split(_MARK)
    return _MARK.join([before, "\n\n" + "\n".join(rows) + "\n\n", after])


def notebook() -> str:
    """Return the tutorial as a notebook, with cell ids that are the same every time."""
    made = jupytext.read(DOCS / "tutorial.md")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    made.metadata = nbformat.from_dict({"kernelspec": kernel})
    for number, cell in enumerate(made.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {}
    return nbformat.writes(made) + "\n"


GENERATED = {
    "options.md": options_page,
    "api.md": api_page,
    "learners.md": learners_page,
    "tutorial.ipynb": notebook,
}

if __name__ == "__main__":
    for name, make in GENERATED.items():
        (DOCS / name).write_text(make(), encoding="utf-8")
