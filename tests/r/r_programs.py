import re
import shutil
import subprocess
from pathlib import Path

from stocks import two_surveys

ROOT = Path(__file__).parents[2]


def has_in_r(*packages):
    code = f"for (name in c{(*packages, 'base')}) loadNamespace(name)"
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", code], capture_output=True).returncode
    )


def write_surveys(folder):
    """The tables that the manual's R code reads."""
    tables = zip((*two_surveys(), two_surveys(1)[0]), ("biomass", "cpue", "biomass"), strict=True)
    for name, (table, column) in zip(("trawl", "longline", "others"), tables, strict=True):
        table = table.rename(columns={"stratum": "strata", "value": column})
        table.to_csv(folder / f"{name}.csv", index=False)


def blocks_of_the_page():
    text = (ROOT / "docs" / "from-r.md").read_text(encoding="utf-8")
    return re.findall(r"(?ms)^```r\n(.*?)^```$", text)
