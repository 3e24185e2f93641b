"""A wrong program is refused in its author's terms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from programs import observe, plain, process_error
from stocks import one_stratum, quietly

import rema_bayes as rb
from rema_bayes import parts

STEP = dist.Normal(0, 0.2)


def walking(step):
    return lambda stock: observe(stock, parts.random_walk(stock, step()))


def with_mean(change):
    def program(stock):
        trawl = stock.surveys["biomass"]
        parts.lognormal(trawl, change(trawl, parts.random_walk(stock, STEP)))

    return program


WRONG = {
    "samples no site 'log_biomass'": lambda stock: process_error(),
    "'log_biomass', of shape \\(3,\\).*parts.random_walk": lambda stock: numpyro.sample(
        "log_biomass", STEP.expand([3])
    ),
    "shape \\(32, 1\\).*need.*\\(31, 3\\).*series\\[1:, None\\]": walking(
        lambda: dist.Normal(np.zeros((32, 1)), 1)
    ),
    "the step has the shape \\(2,\\)": walking(
        lambda: dist.MultivariateNormal(np.zeros(2), np.eye(2))
    ),
    "must be a NumPyro distribution": walking(lambda: 0.2),
    "HalfNormal rules out": walking(lambda: dist.HalfNormal(1)),
    "'regime' is discrete": walking(
        lambda: dist.Normal(numpyro.sample("regime", dist.Bernoulli(0.5)), 1)
    ),
    "'error' is a numpyro.param": walking(lambda: dist.Normal(0, numpyro.param("error", 0.2))),
    "'share' is taken": walking(lambda: dist.Normal(0, numpyro.sample("share", dist.Beta(1, 1)))),
    "Use jax.numpy": walking(lambda: dist.Normal(0, np.sqrt(process_error()))),
    "log_mean has the shape \\(32, 3\\), but 'biomass' has 48 rows": with_mean(
        lambda _, states: states
    ),
    "log_covered: expected.*\\(32, 3\\), not \\(3, 32\\)": with_mean(
        lambda trawl, states: trawl.log_covered(states.T)
    ),
    "density of 'biomass' is not finite at the start": with_mean(
        lambda trawl, states: trawl.log_covered(states) + jnp.nan
    ),
    "IndexError": with_mean(lambda trawl, states: np.ones(5)[trawl.year_index]),
    "unknown survey 'long line'. Did you mean 'longline'": lambda stock: stock.surveys["long line"],
    "observes no survey": lambda stock: parts.random_walk(stock, STEP),
    "TypeError.*takes 0 positional arguments": lambda: None,
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_program_is_named_with_its_fault(small, message):
    with pytest.raises(rb.InputError, match=f"^program '.*{message}"):
        small.replace(program=WRONG[message]).fit("nuts")


def test_an_error_quotes_the_user_s_own_line(small):
    def program(stock):
        return stock.year

    with pytest.raises(rb.InputError, match="at `return stock.year`: AttributeError"):
        small.replace(program=program).fit("map")
    assert "return stock.year" in repr(small.replace(program=program))


def test_zeros_under_a_lognormal_point_to_the_remedy():
    table = one_stratum()
    table.loc[3, "value"] = 0
    model = rb.Model({"data": table, "likelihood": "tweedie"}, program=plain)
    with pytest.raises(rb.InputError, match='has zeros.*zeros = "missing"'):
        model.fit("map")
    assert quietly(model.replace(biomass={"zeros": "missing"}).fit, "map").ok


def test_a_model_file_never_runs_code(tmp_path):
    (file := tmp_path / "model.toml").write_text(
        'program = "os.system"\n[biomass]\ndata = "x.csv"\n'
    )
    with pytest.raises(rb.InputError, match="a model file never runs code"):
        rb.Model.from_toml(file)
    with pytest.raises(rb.InputError, match="Pass the function itself"):
        rb.Model(one_stratum(), program="plain")
