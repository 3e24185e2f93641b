"""A mistake in a model file is met with the line to write, and that line gives the right model."""

import pandas as pd
import pytest
from stocks import two_surveys

import rema_bayes as rb
from rema_bayes._cli import main
from rema_bayes._spec.model_file import read_model_file

TRAWL, _ = two_surveys()


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("extra_cv = TRUE  # c(TRUE)", True),
        ("natural_mortality = .05", 0.05),
        ("end_year <- 2025", 2025),
        ('areas = c("West (0.5)", "TRUE")', ["West (0.5)", "TRUE"]),
        ('where = {"species": "cod: .5", "sex": ["m"]}', {"species": "cod: .5", "sex": ["m"]}),
        ("split = list(East = list(N = .4, S = .6))", {"East": {"N": 0.4, "S": 0.6}}),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_habit_of_r_or_python_is_shown_as_toml(line, meant, newline, tmp_path):
    file = tmp_path / "model.toml"
    file.write_text(f'name = "cod"\n{line}\n', newline=newline)
    with pytest.raises(rb.InputError, match="line 2.*Write that line as: ") as refusal:
        read_model_file(file)
    file.write_text(str(refusal.value).split("Write that line as: ")[1])
    assert read_model_file(file)[line.split()[0]] == meant


@pytest.mark.parametrize("line", ["years = c(1990:2000)", "buffer = 0,25", "by = shared"])
def test_no_line_is_offered_that_is_not_toml(line, tmp_path):
    (file := tmp_path / "model.toml").write_text(f"{line}\n")
    with pytest.raises(rb.InputError, match="not valid TOML.*Check that text is in straight"):
        read_model_file(file)


@pytest.mark.parametrize("section", ["biomass", "harvest", "process_error"])
@pytest.mark.parametrize("key", ["end_year", "areas"])
def test_a_setting_that_fell_into_a_section_is_sent_to_the_top(section, key):
    settings = {"biomass": {"data": TRAWL}}
    settings[section] = settings.get(section, {}) | {key: 2025}
    with pytest.raises(rb.InputError, match=f"{section}.{key}: .*above the first"):
        rb.Model(**settings)


def test_a_member_with_no_natural_mortality_is_told_where_to_set_it(tmp_path):
    TRAWL.to_csv(tmp_path / "a.csv", index=False)
    TRAWL.assign(value=2 * TRAWL["value"]).to_csv(tmp_path / "b.csv", index=False)
    text = '[members.a]\nbiomass = "a.csv"\nharvest.natural_mortality = 0.1\n'
    text += '[members.b]\nbiomass = "b.csv"\n'
    fits = {"a": rb.Model(TRAWL, harvest={"natural_mortality": 0.1}), "b": rb.Model(TRAWL)}
    with pytest.raises(rb.InputError, match="b: .*harvest.natural_mortality .* its section"):
        rb.Complex({name: model.fit("map") for name, model in fits.items()}).harvest()
    (file := tmp_path / "complex.toml").write_text(text + "harvest.natural_mortality = 0.05\n")
    assert main(["fit", str(file), "--method=map", "--no-report", f"--out={tmp_path / 'out'}"]) == 0
    total = pd.read_csv(tmp_path / "out" / "harvest.csv").iloc[-1]
    assert total["ofl"] == pytest.approx(total["biomass"] * (0.1 + 2 * 0.05) / 3, rel=1e-3)


def test_rows_of_stacked_tables_are_named_by_position():
    with pytest.raises(rb.InputError, match=f"rows 0, {len(TRAWL)}: .* is repeated"):
        rb.Model(pd.concat([TRAWL, TRAWL[:1].assign(value=1.0)]))


@pytest.mark.parametrize("key", ["M", "natural_mortality"])
def test_natural_mortality_at_the_top_is_sent_to_the_harvest_rule(key, tmp_path, capsys):
    TRAWL.to_csv(tmp_path / "a.csv", index=False)
    (file := tmp_path / "model.toml").write_text(f'{key} = 0.1\nbiomass = "a.csv"\n')
    with pytest.raises(rb.InputError, match="write harvest.natural_mortality in its place"):
        rb.Model.from_toml(file)
    file.write_text(file.read_text().replace(key, "harvest.natural_mortality"))
    total = rb.Model.from_toml(file).fit("map").harvest().iloc[-1]
    assert total["ofl"] == pytest.approx(0.1 * total["biomass"])
    for start in ("", "harvest."):
        file.write_text(f'{start}{key} = 0.1\n[members.a]\nbiomass = "a.csv"\n')
        assert main(["fit", str(file), f"--out={tmp_path / 'out'}"]) == 2
        assert "in each member's section" in capsys.readouterr().err


def test_a_stray_harvest_key_is_sent_to_the_section_that_the_file_already_has(tmp_path):
    TRAWL.to_csv(tmp_path / "a.csv", index=False)
    rest = 'biomass = "a.csv"\n[harvest]\nnatural_mortality = 0.1\n'
    (file := tmp_path / "model.toml").write_text(f"buffer = 0.4\n{rest}")
    with pytest.raises(rb.InputError, match="move it to the other harvest settings, as `buffer`"):
        rb.Model.from_toml(file)
    file.write_text(f"{rest}buffer = 0.4\n")
    total = rb.Model.from_toml(file).fit("map").harvest().iloc[-1]
    assert total["max_abc"] == pytest.approx(0.6 * total["ofl"])


@pytest.mark.parametrize("start", ["", "harvest."])
@pytest.mark.parametrize(
    ("key", "remedy"),
    [("f_ofl", "Set harvest.f_ofl in each member's"), ("basis", "a complex cannot use")],
)
def test_a_complex_is_not_told_to_set_what_it_would_refuse(start, key, remedy, tmp_path, capsys):
    (file := tmp_path / "model.toml").write_text(f'{start}{key} = 1\n[members.a]\nbiomass = "a"\n')
    assert main(["fit", str(file), f"--out={tmp_path / 'out'}"]) == 2
    assert remedy in " ".join(capsys.readouterr().err.split())
