import os
import subprocess
import sys
from pathlib import Path

import pytest
from r_programs import ROOT, has_in_r


@pytest.fixture(scope="session")
def r_library(tmp_path_factory):
    """A library with remabayes in it, installed by the manual's one command."""
    if not has_in_r("ggplot2", "magrittr", "reticulate", "tibble"):
        pytest.skip("needs R and its packages ggplot2 and reticulate")
    library = tmp_path_factory.mktemp("library")
    command = ["Rscript", "-e", 'source("r/install.R", chdir = TRUE)']
    subprocess.run(command, cwd=ROOT, env=with_library(library), check=True, capture_output=True)
    return library


def with_library(library: Path):
    libraries = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))
    return os.environ | {"R_LIBS": libraries, "RETICULATE_PYTHON": sys.executable}


@pytest.fixture
def run_r(r_library, tmp_path):
    """Runs R code in a new process, in `tmp_path`, and gives all that it printed."""

    def run(code):
        (tmp_path / "script.R").write_text(code, encoding="utf-8")
        environment = with_library(r_library) | {"REPOSITORY": str(ROOT)}
        done = subprocess.run(
            ["Rscript", "script.R"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run
