"""Every example in the manual and the notebooks runs."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import hauls
import pandas as pd
import pytest
from quick_mode import shorten
from stocks import ADMB_REPORT, two_surveys

import rema_bayes as rb
from rema_bayes._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(
        file, id=file.stem, marks=[pytest.mark.libraries] * (b"import arviz" in file.read_bytes())
    )
    for file in sorted(ROOT.glob("notebooks/*.ipynb"))
]
SET_UP = ("make ", "python -m venv ", ".venv", "pip install ")  # .ci/run does these


@pytest.fixture
def user_s_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shorten(monkeypatch.setattr)
    shutil.copytree(ROOT / "models", "models")
    trawl, longline = (table.rename(columns={"stratum": "strata"}) for table in two_surveys())
    table, grid, _ = hauls.on_a_shelf(2)
    tables = {
        "trawl": trawl.rename(columns={"value": "biomass"}),
        "longline": longline.rename(columns={"value": "cpue"}),
        "species": pd.concat({"cod": trawl, "ling": longline}, names=["species"]).reset_index(0),
        "hauls": table,
        "grid": grid,
    }
    for name, rows in tables.items():
        rows.to_csv(f"{name}.csv", index=False)
    Path("rwout.rep").write_text(ADMB_REPORT)
    Path("model.toml").write_text('[biomass]\ndata = "trawl.csv"\n')


def run_command(line):
    if line.startswith("python -m benchmarks."):  # too slow to run, but it must still import
        with mock.patch.object(sys, "path", [str(ROOT), *sys.path]):
            importlib.import_module(line.split()[2])
    elif not line.startswith(SET_UP):
        program, *arguments = shlex.split(line, comments=True)
        assert (program, main(arguments)) == ("rema-bayes", 0)


@pytest.mark.filterwarnings("ignore::rema_bayes.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_s_examples_run_and_its_links_lead_somewhere(page, user_s_folder):
    text, names = page.read_text(encoding="utf-8"), {}
    for _, language, code in re.findall(r"(?ms)^(```+)(\w*)\n(.*?)^\1$", text):
        assert language in ("python", "toml", "sh") or page.name == "from-r.md"  # see tests/r
        if language == "python":
            exec(code, names)
        elif language == "toml" and "[members." in code:
            assert code in Path("models/reef_complex/complex.toml").read_text(encoding="utf-8")
        elif language == "toml":
            Path("model.toml").write_text(code)
            assert rb.Model.from_toml("model.toml").fit("map").ok
        elif language == "sh":
            for line in code.splitlines():
                run_command(line)
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = target.read_text(encoding="utf-8").lower().replace("'", "")
            assert f"# {anchor.replace('-', ' ')}\n" in headings


@pytest.mark.parametrize("documented", [rb.Fit, rb.Complex, rb.plot.catch])
def test_the_examples_in_docstrings_run(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(inspect.getmodule(documented))
    assert (results.failed, results.attempted > 0) == (0, True)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the kernel's own sockets
@pytest.mark.parametrize("file", NOTEBOOKS)
def test_a_notebook_is_stored_with_its_output_and_runs(file, tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(file, as_version=4)
    assert any("image/png" in str(cell.get("outputs")) for cell in notebook.cells)
    assert not re.search("site-packages|ipykernel_", file.read_text(encoding="utf-8"))  # a path
    quick_mode = (ROOT / "tests" / "quick_mode.py").read_text(encoding="utf-8") + "shorten()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(quick_mode))
    nbclient.execute(notebook, cwd=str(tmp_path))
