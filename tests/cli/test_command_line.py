import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from quick_mode import shorten
from stocks import two_surveys

import rema_bayes as rb
from rema_bayes._cli import main

MODELS = Path(__file__).parents[2] / "models" / "goa_thornyhead"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_surveys(strata=["=1+1", "Área 1", "NA"])[0].to_csv("trawl.csv", index=False)


@pytest.mark.quick
def test_a_table_becomes_a_report(capsys):
    assert main(["fit", "trawl.csv", "--natural-mortality", "0.1"]) == 0
    fit = rb.load("trawl_results/fit.nc")
    assert f"{fit.harvest(whole_tonnes=True)['ofl'].iloc[-1]:,.0f}" in capsys.readouterr().out
    written = pd.read_csv("trawl_results/biomass.csv")
    np.testing.assert_allclose(written, fit.biomass())
    areas = pd.read_csv("trawl_results/harvest.csv", keep_default_na=False)["area"]
    assert set(areas) == {"'=1+1", "Área 1", "NA", "total"}
    assert "Área 1" in Path("trawl_results/report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::rema_bayes.FitWarning")
def test_check_runs_the_checks_on_a_saved_fit(small_mle, capsys, monkeypatch):
    shorten(monkeypatch.setattr)
    small_mle.save("fit.nc")
    slower = ("self-test", "retrospective", "jackknife", "priors", "laplace")
    assert main(["check", "fit.nc", "--out", "out", *(f"--also={name}" for name in slower)]) == 0
    assert "as much as its CVs say it should? Yes" in capsys.readouterr().out
    assert pd.read_csv("out/sdnr.csv")["passed"].tolist() == [True] * 8
    written = pd.read_csv("out/jackknife.csv")["abs_diff"]
    np.testing.assert_allclose(written, small_mle.model.jackknife()["abs_diff"])
    assert len(list(Path("out").glob("*.png"))) == 8


def test_compare_expands_wildcards_and_ranks():
    assert main(["compare", str(MODELS / "22.2.*.toml"), "--method", "mle"]) == 0
    summary = pd.read_csv("compare_results/compare_summary.csv")
    np.testing.assert_allclose(summary["delta_aic"], [13.5, 7.6, 0], atol=0.1)


def test_bad_input_exits_2_without_a_traceback():
    Path("model.toml").write_text('[biomass]\ndata = "trawl.csv"\nwieght = 2\n')
    command = [sys.executable, "-m", "rema_bayes", "fit", "model.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("rema-bayes: model.toml: biomass: unknown key 'wieght'")
    assert "Traceback" not in done.stderr


def test_a_user_s_own_file_is_never_overwritten(capsys):
    before = Path("trawl.csv").rename("biomass.csv").read_bytes()
    assert main(["fit", "biomass.csv", "--method", "mle", "--out", "."]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert Path("biomass.csv").read_bytes() == before


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rema_bayes", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "rema_bayes._cli" in done.stderr
    assert not [name for name in ("numpy", "jax", "pandas") if name in done.stderr]


def test_saved_fits_keep_their_checks_apart_and_take_a_mortality(small_mle, monkeypatch):
    shorten(monkeypatch.setattr)
    for name in ("a", "b"):
        small_mle.save(f"{name}_results/fit.nc")
    assert main(["check", "a_results/fit.nc"]) == 0
    assert Path("a_check_results/sdnr.csv").exists()
    assert main(["compare", "a_results/fit.nc", "b_results/fit.nc", "--natural-mortality=0.2"]) == 0
    summary = pd.read_csv("compare_results/compare_summary.csv")
    np.testing.assert_allclose(summary["ofl"], 0.2 * summary["biomass"])


def test_a_rerun_says_what_it_removed(capsys):
    command = ["fit", "trawl.csv", "--method", "map", "--no-report"]
    assert main([*command, "--natural-mortality", "0.1"]) == main(command) == 0
    assert (
        "of an earlier run, which this run does not write: harvest.csv" in capsys.readouterr().out
    )
