"""Finding and loading a pretrained model, by its name on the Hugging Face Hub or its folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.support.hashing import digest, path_digest

#: The arguments of `from_pretrained` that keep it from running a pickle, or fetching a kernel that
#: a config names. A sentence model's folder can set them too, so they are always passed.
SAFE_LOADING = {"weights_only": True, "allow_all_kernels": False, "attn_implementation": None}


def locate_model(name: str | Path, kind: str) -> str:
    """Return the folder or the hub name. A mistyped path is refused, not sought on the hub."""
    model = str(name)
    folder = Path(model).expanduser()
    if model and folder.is_dir():
        return str(folder)
    if not model or folder.is_absolute() or model.startswith(".") or model.count("/") > 1:
        raise InputError(
            f"The {kind} model {model!r} is neither a folder nor a hub name like owner/name. "
            "Check the path."
        )
    return model


def model_version(model: str) -> str:
    """Return a digest of a folder's files, or of a hub model's commit.

    Where the hub cannot be reached, the commit is that of the downloaded copy.
    """
    if Path(model).is_dir():
        return str(path_digest(Path(model)))
    # Sentence models may be named without their owner, and some have no config.json.
    repositories = [model] if "/" in model else [f"sentence-transformers/{model}", model]
    for repository in repositories:
        for file in ("config.json", "modules.json"):
            with suppress(Exception):  # A model that cannot be found is reported when it is loaded.
                from huggingface_hub import hf_hub_download

                commit = Path(hf_hub_download(repository, file)).parent.name
                return digest(repository, commit).hex()
    return digest(model, "not found").hex()


@contextmanager
def loading_errors(model: str, kind: str) -> Iterator[None]:
    """Turn any error from loading a model into an `InputError` with a remedy."""
    try:
        yield
    except Exception as error:  # The hub client and each file format have errors of their own.
        if "trust_remote_code" in str(error) or "weights_only" in str(error):
            raise InputError(
                f"The {kind} model {model} needs to run code of its own, or its weights are a "
                "pickle that holds more than tensors, so it is not loaded. If you trust it, load "
                "it in a module of your own, and give that as features.encoder or "
                "features.action_encoder."
            ) from error
        cause = " ".join(str(error).split()).partition(". ")[0][:200]
        raise InputError(
            f"Cannot load the {kind} model {model} ({type(error).__name__}: {cause}). Give a hub "
            f"name that this machine can reach, or the folder of a saved {kind} model."
        ) from error
