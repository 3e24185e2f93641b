"""What depends on the versions of other libraries. CI also runs this file with the newest."""

import itertools
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.extend.core
import numpy as np
import pytest
from stocks import one_stratum, two_surveys

import rema_bayes as rb
from rema_bayes._engine import compiler_process

pytestmark = pytest.mark.libraries
ROOT = Path(__file__).parents[1]
MODULES = ("arviz", "jax", "numpyro.distributions", "rema_bayes")
# NumPyro imports JAX, so JAX after it would be no new order.
ORDERS = [
    *(o for o in itertools.permutations(MODULES) if o.index("jax") < o.index(MODULES[2])),
    ("arviz", "rema_bayes"),
    ("rema_bayes", "arviz"),
    ("rema_bayes.parts", "arviz"),
    ("arviz", "rema_bayes.spatial"),
]
USE = """
import rema_bayes as rb
model = rb.example()
import numpyro.distributions as dist
prior = dist.TruncatedNormal(0.2, 0.1, low=0.05)
print(model.replace(process_error={"prior": prior}).priors()["prior"][0])
"""


def run(script, folder):
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("order", ORDERS, ids=" ".join)
@pytest.mark.slow
def test_every_order_of_imports_works(order, tmp_path):
    assert "Truncated" in run(f"import {', '.join(order)}{USE}", tmp_path)


@pytest.mark.slow
def test_the_readme_s_example_runs_after_arviz(tmp_path):
    for name, value, table in zip(
        ("trawl", "longline"), ("biomass", "cpue"), two_surveys(), strict=True
    ):
        table.rename(columns={"value": value}).to_csv(tmp_path / f"{name}.csv", index=False)
    example = re.search(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[1]
    assert "The sampler converged" in run(f"import arviz\n{example}", tmp_path)
    assert "Harvest specifications" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.skipif(
    jax.extend.core.ClosedJaxpr is not jax.extend.core.Jaxpr, reason="this JAX needs .jaxpr"
)
def test_fits_do_not_use_what_jax_has_marked_for_deletion(monkeypatch):
    def deleted(self):
        if "rema_bayes" in sys._getframe(1).f_globals["__name__"]:
            pytest.fail("Jaxpr.jaxpr was used")
        return self

    monkeypatch.setattr(jax.extend.core.Jaxpr, "jaxpr", property(deleted), raising=False)
    model = rb.Model(one_stratum(), end_year=2075)  # a shape that no other test has traced
    fits = model.fit(), model.replace(program=model.program).fit("map")
    np.testing.assert_allclose(*(fit.biomass()["estimate"] for fit in fits), rtol=0.03)


@pytest.mark.slow
def test_a_fit_needs_no_experimental_part_of_jax(tmp_path):
    script = """
import sys, jax.experimental, numpyro
for name in ("serialize_executable", "checkify"):
    vars(jax.experimental).pop(name, None)
    sys.modules[f"jax.experimental.{name}"] = None
import rema_bayes as rb
print(rb.example().fit("mle").objective)
"""
    assert float(run(script, tmp_path)) == pytest.approx(rb.example().fit("mle").objective)


def test_code_compiles_though_xla_refuses_every_option(monkeypatch):
    monkeypatch.setattr(compiler_process, "LIGHT", {"xla_no_such_option": 1})
    doubled = compiler_process.compiled(jax.jit(lambda x: 2 * x).lower(np.float32(3)), {})
    assert doubled(np.float32(3)) == 6
