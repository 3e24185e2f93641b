"""What differs between systems. CI also runs this file with Windows' Python, under Wine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from stocks import one_stratum

import rema_bayes as rb

MODELS = Path(__file__).parents[1] / "models"


def command(folder, *arguments):
    """With its output sent to a file in Windows' code page, and an input that stays open."""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    with (
        (folder / "log.txt").open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-m", "rema_bayes", *arguments],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
        ) as process,
    ):
        status = process.wait(600)
    return status, (folder / "log.txt").read_text("cp1252")


@pytest.mark.slow
def test_the_readme_s_fit_in_a_folder_with_spaces_and_accents(tmp_path):
    shutil.copytree(MODELS, folder := tmp_path / "Relevés d'été")
    status, printed = command(folder, "fit", "goa_thornyhead/22.2.c.toml", "--word")
    assert (status, "could not compile" in printed, "WARNING" in printed) == (0, False, False)
    total = pd.read_csv(folder / "22.2.c_results" / "harvest.csv").iloc[-1]
    # On Linux. Another system draws other numbers, with a Monte Carlo error of under 0.1%.
    assert total[["biomass", "max_abc"]].tolist() == pytest.approx([71_325, 1605], rel=0.004)


def test_names_that_the_code_page_lacks_are_printed_and_kept(tmp_path):
    one_stratum().assign(stratum="Łeba ≥ 5 m").to_csv(tmp_path / "Öresund.csv", index=False)
    status, printed = command(tmp_path, "fit", "Öresund.csv", "--method=mle", "--no-report")
    assert (status, "Öresund.csv" in printed, "\\u0141eba" in printed) == (0, True, True)
    saved = pd.read_csv(tmp_path / "Öresund_results" / "biomass_by_stratum.csv")
    assert set(saved["stratum"]) == {"Łeba ≥ 5 m"}


def test_saving_over_a_file_that_is_open_elsewhere_loses_nothing(tmp_path):
    first, second = (rb.Model(one_stratum(), name=name).fit("mle") for name in ("first", "second"))
    first.save(file := tmp_path / "fit.nc")
    with file.open("rb"):
        if os.name == "nt":
            with pytest.raises(
                OSError, match="fit.nc: could not be written.*Close the file if another"
            ):
                second.save(file)
            assert rb.load(file).model.name == "first"
    second.save(file)
    assert (rb.load(file).model.name, list(tmp_path.iterdir())) == ("second", [file])
