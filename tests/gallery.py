"""The programs in models/programs, loaded as a user's copy of one would be."""

import runpy
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "models" / "programs"


def load(file, name=None):
    return runpy.run_path(str(FOLDER / f"{file}.py"))[name or file]
