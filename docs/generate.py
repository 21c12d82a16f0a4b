"""Write the files that follow from others: the table of options, and the tutorial's notebook."""

import dataclasses
from pathlib import Path

import jupytext
import nbformat

from torchlbc.commands.command import composed
from torchlbc.commands.composing import CONF, GROUPS
from torchlbc.commands.config import Config, EvaluationSettings, checked
from torchlbc.commands.env_settings import ENV_SETTINGS
from torchlbc.settings import options, shown

DOCS = Path(__file__).parent
_INTRODUCTION = """<!-- `make docs` writes this page from the options' declarations. -->
# Options

Set an option with `KEY=VALUE`, as [configuration](configuration.md) explains. From Python, the
`agent.*` options are keywords of `make_agent`, and the others go into its dicts `features`,
`argmax` and `regression`. A preset may change a default: `torchlbc train env=NAME --help` shows the
values in force. [How it works](how-it-works.md#glossary) explains the terms."""


def options_page() -> str:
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
    blocks = [_INTRODUCTION, "## Presets", "\n".join(presets)]
    for title, rows in sections.items():
        lines = ["| key | default | meaning |", "|---|---|---|"]
        for key, value, text in rows:
            default = f"`{shown(value)}`" if value not in ("", "???") else "required"
            lines.append(f"| `{key}` | {default} | {text.replace('|', '&#124;')} |")
        blocks += [f"## {title}", "\n".join(lines)]
    return "\n\n".join(blocks) + "\n"


def notebook() -> str:
    made = jupytext.read(DOCS / "tutorial.md")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    made.metadata = nbformat.from_dict({"kernelspec": kernel})
    for number, cell in enumerate(made.cells):
        cell.id, cell.metadata = f"cell-{number}", {}
    return nbformat.writes(made) + "\n"


GENERATED = {"options.md": options_page, "tutorial.ipynb": notebook}

if __name__ == "__main__":
    for name, make in GENERATED.items():
        (DOCS / name).write_text(make(), encoding="utf-8")
