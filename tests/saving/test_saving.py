import errno
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from stocks import quietly, two_surveys

import rema_bayes as rb
from rema_bayes import spatial
from rema_bayes._base.arviz import arviz

SAVED = Path(__file__).parents[1] / "saved_fits"
TABLES = (
    "parameters",
    "biomass",
    "apportionment",
    "harvest",
    "diagnostics",
    "residuals",
    "cautions",
)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["small_mle", "small_nuts"])
def test_a_loaded_fit_is_whole(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    for table in (*TABLES, "survey_fit"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    assert repr(loaded) == repr(fit)
    assert loaded.model.fit(loaded.method, loaded.seed or 0).biomass().equals(fit.biomass())


@pytest.mark.quick
def test_arviz_opens_the_file(small_nuts, tmp_path):
    small_nuts.save(tmp_path / "fit.nc")
    data = arviz().from_netcdf(str(tmp_path / "fit.nc"))
    assert np.median(data["posterior"]["q"]) == small_nuts.parameters()["estimate"][1]
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        np.testing.assert_array_equal(tree["posterior"]["q"], data["posterior"]["q"])


def test_a_numpyro_prior_is_saved_without_pickle(small, tmp_path):
    prior = dist.TruncatedNormal(0.3, 0.05, low=0.1)
    fit = small.replace(process_error={"prior": prior}).fit("map")
    fit.save(tmp_path / "fit.nc")
    assert rb.load(tmp_path / "fit.nc").model.fit("map").objective == pytest.approx(fit.objective)


@pytest.mark.quick
@pytest.mark.parametrize("file", sorted(SAVED.glob("*.nc")), ids=lambda file: file.stem)
def test_files_of_every_format_still_open(file):
    expected = pd.read_csv(file.with_suffix(".csv"), keep_default_na=False)
    fit = rb.load(file)
    found = quietly(fit.harvest)[expected.columns]  # a later release may have more
    if file.stem == "format1_nuts":  # its estimates were of the earlier rule; its intervals stand
        assert fit.biomass()["median"].iloc[-1] == pytest.approx(expected["biomass"].iloc[-1], 1e-9)
        found, expected = (
            table.filter(regex="area|year|lower|upper") for table in (found, expected)
        )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "format1_mle",
        "format1_map",
        "format1_spatial",
        "format3_map",
        "format5_map",
        "format6_map",
        "format8_map",
    ],
)
def test_their_models_refit_to_the_same_objective(name):
    fit = rb.load(SAVED / f"{name}.nc")
    assert quietly(fit.model.fit, fit.method).objective == pytest.approx(fit.objective)


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_earlier_file(small_mle, trouble, tmp_path, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[:1000])
        raise trouble

    small_mle.save(file := tmp_path / "fit.nc")
    before = file.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(type(trouble)):
        small_mle.save(file)
    assert file.read_bytes() == before
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.quick
def test_damaged_and_newer_files_are_refused(small_mle, tmp_path):
    small_mle.save(file := tmp_path / "fit.nc")
    whole = file.read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 10):
        file.write_bytes(whole[:size])
        with pytest.raises(rb.InputError, match="cut short"):
            rb.load(file)
    file.write_bytes(whole)
    with h5py.File(file, "r+") as opened:
        opened.attrs["rema_bayes_format"] = 99
    with pytest.raises(rb.InputError, match="newer rema_bayes.*Upgrade"):
        rb.load(file)


@pytest.mark.quick
def test_any_flipped_bit_or_zeroed_sector_is_refused_before_hdf5_reads(
    small_mle, tmp_path, monkeypatch
):
    small_mle.save(file := tmp_path / "fit.nc")
    whole, read = file.read_bytes(), []
    monkeypatch.setattr(xr, "open_datatree", lambda *given, **_: read.append(given))
    mortality = whole.index(b'"natural_mortality": 0.05') + 24
    flipped = [
        mortality,
        *range(64),
        *range(64, len(whole), 997),
        *range(len(whole) - 90, len(whole)),
    ]
    damaged = [whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :] for at in flipped]
    damaged += [(whole[:at] + bytes(512) + whole[at + 512 :]) for at in range(0, len(whole), 512)]
    for content in (content for content in damaged if content != whole):
        file.write_bytes(content)
        with pytest.raises(rb.InputError, match="damaged.*checksum does not match"):
            rb.load(file)
    assert not read


def test_a_file_that_another_program_has_changed_is_refused(small_mle, tmp_path):
    small_mle.save(file := tmp_path / "fit.nc")
    with h5py.File(file, "r+") as opened:
        opened.attrs["model"] = opened.attrs["model"].replace("0.05", "0.07")
    with pytest.raises(rb.InputError, match="checksum"):
        rb.load(file)


@pytest.mark.parametrize("method", ["mle", "map", "nuts"])
def test_a_file_keeps_the_doubts_raised_on_reading(method):
    assert "'cpue' looks like a relative index" in repr(rb.load(SAVED / f"format2_{method}.nc"))


@pytest.mark.quick
def test_an_earlier_log_likelihood_becomes_that_of_the_values():
    fit = rb.load(SAVED / "format5_nuts.nc")
    first, data = fit.model.data().iloc[0], fit.to_arviz()
    state = data["posterior"]["log_biomass"].sel(year=first["year"], stratum=first["stratum"])
    sd = np.sqrt(np.log1p(first["cv"] ** 2))
    density = stats.lognorm.logpdf(first["value"], sd, scale=np.exp(state))
    np.testing.assert_allclose(data["log_likelihood"]["observed"][..., 0], density)


def test_a_file_keeps_its_unit_its_reshaping_and_its_program_s_name():
    assert "from kg to kt" in repr(rb.load(SAVED / "format3_map.nc").model)
    assert "of the program drifting" in repr(rb.load(SAVED / "format3_program.nc"))


def test_a_file_keeps_a_program_s_derived_quantities_and_projection():
    fit, expected = rb.load(SAVED / "format5_program.nc"), SAVED / "format5_program_derived.csv"
    pd.testing.assert_frame_equal(
        fit.derived(), pd.read_csv(expected, dtype={"group": str}), check_dtype=False
    )
    for name in ("format5_program", "format5_program_nuts"):
        assert len(rb.load(SAVED / f"{name}.nc").specifications().columns) > 2


def test_a_file_keeps_an_index_s_covariates_and_year_of_zeros():
    fit = rb.load(SAVED / "format4_index.nc")
    assert fit.parameters()["parameter"].tolist()[-4::2] == ["depth", "depth_squared"]
    assert spatial.index(fit, "total").query("biomass == 0")["year"].tolist() == [2003]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["format1_spatial", "format2_spatial", "format4_index", "format6_spatial"]
)
def test_spatial_models_refit_to_the_same_numbers(name):
    fit = rb.load(SAVED / f"{name}.nc")
    again = quietly(fit.model.fit, fit.method)
    for table in ("parameters", "biomass", "apportionment"):
        pd.testing.assert_frame_equal(getattr(again, table)(), getattr(fit, table)(), rtol=1e-5)


def test_a_file_keeps_its_reading_options_and_a_program_s_log_priors():
    model, trawl = rb.load(SAVED / "format7_map.nc").model, two_surveys(1)[0]
    kept = trawl.query("stratum != 'Central' and year != 2008")
    found = quietly(model.replace, biomass=trawl.assign(value=1000 * trawl["value"])).data()
    assert found["value"].sum() == pytest.approx(kept["value"].sum())
    data = rb.load(SAVED / "format7_program.nc").to_arviz()
    expected = stats.norm.logpdf(data["posterior"]["drift"], 0, 0.05)
    np.testing.assert_allclose(data["log_prior"]["drift"], expected)
