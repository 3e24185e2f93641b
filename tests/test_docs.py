"""Every example in the manual and the notebooks runs."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import hauls
import pandas as pd
import pytest
from quick_mode import shorten
from stocks import ADMB_REPORT, two_surveys

import rema_bayes as rb
from rema_bayes._api.admb import AdmbFile
from rema_bayes._cli import main
from rema_bayes._spec.settings import MODEL_KEYS
from rema_bayes.spatial._stock import KEYS as SPATIAL_KEYS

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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rema_bayes.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_s_examples_run(page, user_s_folder):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_s_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = target.read_text(encoding="utf-8").lower().replace("'", "")
            assert f"# {anchor.replace('-', ' ')}\n" in headings


def public_calls(owner, prefix=""):
    """Each class, function, method and property that `dir` leads to, with its dotted name."""
    for name in dir(rb) if owner is rb else getattr(owner, "__all__", dir(owner)):
        if name.startswith("_"):
            continue
        member = getattr(owner, name)
        if not inspect.ismodule(member):
            yield prefix + name, member.fget if isinstance(member, property) else member
        if inspect.ismodule(member) or (inspect.isclass(member) and not is_error(member)):
            yield from public_calls(member, f"{prefix}{name}.")


def is_error(call):
    return inspect.isclass(call) and issubclass(call, Exception)


CALLS = dict(public_calls(rb)) | dict(public_calls(AdmbFile, "AdmbFile."))  # from read_admb
# A method that two classes share is tested once.
DISTINCT = [pytest.param(call, id=name) for call, name in {c: n for n, c in CALLS.items()}.items()]
WITH_EXAMPLES = [each for each in DISTINCT if ">>>" in (each.values[0].__doc__ or "")]
KEYS = {rb.Model: MODEL_KEYS, rb.spatial.Model: SPATIAL_KEYS}  # which they take as **settings


def described(call, heading):
    """What a section of the docstring lists with a description beneath it."""
    _, *parts = re.split(r"(?m)^(.+)\n-{3,}\n", inspect.getdoc(call))
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get(heading, "")
    entries = re.findall(r"(?m)^\**(\w.*?)(?: : .*)?\n {4}\S", section)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("call", DISTINCT)
def test_a_docstring_describes_each_parameter_and_what_is_returned(call):
    assert call.__doc__ and "Args:" not in call.__doc__
    if is_error(call) or call is rb.Fit:  # users do not make these
        return
    signature = inspect.signature(call)
    assert described(call, "Parameters") == set(KEYS.get(call, signature.parameters)) - {"self"}
    if not inspect.isclass(call):
        assert bool(described(call, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize("call", WITH_EXAMPLES)
def test_a_docstring_s_example_gives_what_it_shows(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(call.__doc__, {}, call.__name__, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def test_the_site_s_reference_has_every_public_call_once():
    listed, module = [], ""
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    for directive, name in re.findall(r"(?m)^\.\. (currentmodule|auto\w+):: ([\w.]+)", text):
        if directive == "currentmodule":
            module = f"{name}.".removeprefix("rema_bayes.")
        elif directive != "automodule":
            listed.append(module + name)
    shared = {name for name in CALLS if name.startswith("Complex.") and is_also_a_fit_s(name)}
    assert sorted(listed) == sorted(CALLS.keys() - shared)


def is_also_a_fit_s(name):
    return CALLS[name] is CALLS.get(name.replace("Complex.", "Fit."))


def test_spatial_is_listed_but_not_imported_until_it_is_used():
    with pytest.raises(AttributeError, match="read_survey, spatial, write_survey"):
        rb.spacial  # noqa: B018
    code = (
        "import sys, rema_bayes; from rema_bayes import *; "
        "assert 'spatial' in dir(rema_bayes) and 'rema_bayes.spatial' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the kernel's own sockets
@pytest.mark.parametrize("file", NOTEBOOKS)
@pytest.mark.slow
def test_a_notebook_is_stored_with_its_output_and_runs(file, tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(file, as_version=4)
    assert any("image/png" in str(cell.get("outputs")) for cell in notebook.cells)
    assert not re.search("site-packages|ipykernel_", file.read_text(encoding="utf-8"))  # a path
    quick_mode = (ROOT / "tests" / "quick_mode.py").read_text(encoding="utf-8") + "shorten()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(quick_mode))
    nbclient.execute(notebook, cwd=str(tmp_path))
