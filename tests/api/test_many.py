from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from stocks import two_survey_model, two_surveys

import rema_bayes as rb
from rema_bayes._cli import main


def test_a_bad_stock_does_not_end_the_run(small, small_mle, tmp_path):
    with pytest.warns(rb.FitWarning, match="1 of 2 stocks failed"):
        table = rb.fit_many([tmp_path / "absent.toml", small], "mle")
    assert table["status"].tolist() == ["failed", *["fitted"] * 4]
    assert "no such file" in table["message"][0]
    assert table["max_abc"][1:].tolist() == small_mle.harvest()["max_abc"].tolist()


def test_a_rerun_skips_only_what_is_finished_and_unchanged(tmp_path, monkeypatch):
    models, save = {f"../{seed}": two_survey_model(seed) for seed in range(4)}, rb.Fit.save

    def save_two(fit, path):
        if len(list(tmp_path.iterdir())) == 2:
            raise KeyboardInterrupt
        save(fit, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(rb.Fit, "save", save_two)
        rb.fit_many(models, "mle", out=tmp_path)
    resumed = rb.fit_many(models, "mle", out=tmp_path)
    assert sorted(resumed["status"][::4]) == ["fitted", "fitted", "kept", "kept"]
    assert resumed["max_abc"].equals(rb.fit_many(models, "mle")["max_abc"])
    changed = rb.fit_many(models | {"../0": two_survey_model(9)}, "mle", out=tmp_path)
    assert changed["status"][::4].tolist() == ["fitted", "kept", "kept", "kept"]


def test_the_command_splits_a_table_by_species(tmp_path):
    tables = {name: two_surveys(seed)[0] for seed, name in enumerate(["cod", "ling"])}
    pd.concat(tables, names=["species"]).reset_index(0).to_csv(tmp_path / "all.csv", index=False)
    options = ["--split-by", "species", "--method", "map", "--out", str(tmp_path / "out")]
    assert main(["batch", str(tmp_path / "all.csv"), *options]) == 0
    totals = pd.read_csv(tmp_path / "out" / "summary.csv").query("area == 'total'")["biomass"]
    alone = [rb.Model(table).fit("map").biomass()["estimate"].iloc[-1] for table in tables.values()]
    assert totals.tolist() == pytest.approx(alone)


def test_an_index_split_as_if_biomass_is_pointed_out(tmp_path):
    table = two_surveys()[0].rename(columns={"value": "cpue"}).assign(species="cod")
    table.to_csv(tmp_path / "all.csv", index=False)
    options = ["--split-by", "species", "--method", "map", "--out", str(tmp_path / "out")]
    main(["batch", str(tmp_path / "all.csv"), *options])
    assert "looks like a relative index" in (tmp_path / "out" / "summary.csv").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # Dask's own sockets
def test_results_do_not_depend_on_the_executor(small, small_mle):
    distributed = pytest.importorskip("distributed")

    def tables(executor):
        return [
            rb.fit_many([small, two_survey_model(1)], "map", executor=executor),
            small_mle.self_test(12, executor=executor),
            small.jackknife(executor=executor),
        ]

    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with ThreadPoolExecutor(1) as one, distributed.Client(**local) as client:
        for alone, spread in zip(tables(one), tables(client.get_executor()), strict=True):
            pd.testing.assert_frame_equal(alone, spread, check_exact=True)
