"""Published assessments that come with the package."""

from pathlib import Path

from . import _options
from ._model import Model


def example(name: str = "goa_thornyhead/22.2.c") -> Model:
    """A published model with its data. An unknown name lists those that there are."""
    package = Path(__file__).parent
    # A wheel holds the models inside the package, and a checkout beside it.
    folder = next(
        path for path in (package / "_models", package.parent / "models") if path.is_dir()
    )
    files = {f"{file.parent.name}/{file.stem}": file for file in sorted(folder.glob("*/*.toml"))}
    return Model.from_toml(files[_options.choice("example", name, files)])
