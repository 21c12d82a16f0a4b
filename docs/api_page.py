"""Write the page of the Python API from the signatures and the docstrings."""

import inspect
import re
import textwrap
from pkgutil import resolve_name

_INTRODUCTION = """<!-- `make docs` writes this page from the docstrings. -->
# Python API

The names on this page are public, and keep working in later releases. Other modules and attributes
may change. `torchlbc.__version__` gives the release."""

#: For each section, the pages that explain it, and the public names in each module.
SECTIONS = {
    "Training": (
        "[The tutorial](tutorial.md) shows these in use.",
        {"torchlbc": "make_agent fit evaluate_policy load check_problem Agent PolicyModule Slate"},
    ),
    "Results": ("", {"torchlbc": "History Outcome Evaluation"}),
    "Errors": ("", {"torchlbc": "InputError DivergenceError AssumptionWarning OptionWarning"}),
    "Your own parts": (
        "[Your own learner or oracle](extending.md) has examples.",
        {
            "torchlbc.learners": "Learner Policy DeployedPolicy PolicyInputs State Episode "
            "Diagnostics",
            "torchlbc.oracles": "ArgmaxOracle States Choice LinearHead RegressionOracle Dataset",
        },
    ),
    "Features": (
        "See [large action sets](actions.md), [continuous control](control.md) and "
        "[pretrained nets](pretrained.md).",
        {
            "torchlbc.features": "RBF Bilinear Concatenation Fourier Frozen Lookup Parabolas "
            "Polynomial Product Quadratic RandomFourier SentenceEncoder embed_file embed_pictures"
        },
    ),
    "Environments": (
        "See [environments](environments.md).",
        {
            "torchlbc.envs": "from_functions LQR Atari Catalog DeepSea Feed LatentStates "
            "LinearSystem MiniGrid RegretMeter TextWorld"
        },
    ),
    "Files": (
        "See [files](files.md).",
        {"torchlbc.files": "read_embeddings read_lines written_precision"},
    ),
    "Solvers": (
        "See [solvers](solvers.md).",
        {
            "torchlbc.oracles.design": "DOptimalDesign",
            "torchlbc.oracles.linear": "ListedOracle CatalogOracle GradientOracle "
            "TransformedOracle",
            "torchlbc.agents.theorem": "theorem_schedule",
            "torchlbc.oracles.feasibility": "CuttingPlaneSolver Halfspace Outcome SeparationOracle "
            "Status ball_walk",
        },
    ),
}
PUBLIC_NAMES = [
    f"{module}.{name}"
    for _, modules in SECTIONS.values()
    for module, names in modules.items()
    for name in names.split()
]
#: The public methods and properties of each class that has any.
_MEMBERS = {
    "Agent": "act top_k predict ask tell abandon learn_from add_items weights gains save policy "
    "export rank best_known_return controller",
    "PolicyModule": "forward",
    "History": "plot",
    "Evaluation": "mean",
    "Learner": "setup explorer commit commit_batch deployed reads",
    "Policy": "choose observe",
    "DeployedPolicy": "forward next_memory action_values declare",
    "ArgmaxOracle": "prepare forward backup obstacle",
    "LinearHead": "forward select values",
    "RegressionOracle": "fit_values fit_rewards",
    "Dataset": "rows counts solve",
}
#: The manual explains these modules' names, so this page has only their first paragraphs.
_SUMMARISED = ("torchlbc.files", "torchlbc.agents.theorem", "torchlbc.oracles.")
#: These need no signature: users never construct one, or the page lists all its arguments.
_WITHOUT_SIGNATURE = (
    "Agent",
    "PolicyModule",
    "History",
    "Outcome",
    "Evaluation",
    "LinearHead",
    "Episode",
    "Diagnostics",
    "DeployedPolicy",
)
#: A type alias has no docstring.
_UNDOCUMENTED = {
    "SeparationOracle": "A function that returns None for a point of K, and else a `Halfspace`."
}


def api_page() -> str:
    blocks = [_INTRODUCTION]
    for title, (pointer, modules) in SECTIONS.items():
        blocks += [f"## {title}", pointer]
        for module, names in modules.items():
            for name in names.split():
                blocks += _entry(f"{module}.{name}")
    return "\n\n".join(filter(None, blocks)) + "\n"


def _entry(path: str) -> list[str]:
    module, _, name = path.rpartition(".")
    thing = resolve_name(path)
    blocks = [f"### `{path}`"]
    function = thing.__init__ if inspect.isclass(thing) else thing
    is_ours = inspect.isfunction(function) and function.__module__.startswith("torchlbc")
    if is_ours and name not in _WITHOUT_SIGNATURE:
        blocks.append(f"`{name}{_signature(function)}`")
    text = _markdown(thing) or _UNDOCUMENTED[name]
    blocks.append(text.partition("\n\n")[0] if module.startswith(_SUMMARISED) else text)
    for member in _MEMBERS.get(name, "").split():
        value = getattr(thing, member)
        arguments = _signature(value) if inspect.isfunction(value) else ""
        blocks.append(f"**`{name}.{member}{arguments}`** {_markdown(value)}".strip())
    return blocks


def _signature(function) -> str:
    """Return the parameters with their defaults. The docstring says what each one takes."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))


def _markdown(thing) -> str:
    """Turn a docstring in Google's style into paragraphs and lists."""
    paragraphs = []
    for paragraph in inspect.cleandoc(thing.__doc__ or "").split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:"):
            items = re.split(r"\n(?=\S)", textwrap.dedent(body))
            pairs = (" ".join(item.split()).split(": ", 1) for item in items)
            paragraph = "\n".join(f"- `{name}`: {meaning}" for name, meaning in pairs)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)
