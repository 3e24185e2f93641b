"""Compiled code is that of the program in hand, whatever is on disk or in other folders."""

import math
import multiprocessing
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from stocks import one_stratum

import rema_bayes as rb
from rema_bayes._engine import compiled, disk_cache

START = """
import sys, pathlib, rema_bayes as rb
model = rb.Model("trawl.csv", process_error={"fixed": 0.2})
def show(method): print(model.fit(method).biomass()["estimate"].iloc[-1])
"""
EDIT = "log_mean = log_q +", "log_mean = jnp.log(2) + log_q +"  # which halves biomass


@pytest.fixture
def run(tmp_path):
    """Python in a folder that holds its own copy of the package, and its own cache."""
    shutil.copytree(Path(rb.__file__).parent, tmp_path / "rema_bayes")
    one_stratum().to_csv(tmp_path / "trawl.csv")

    def run(*arguments, **settings):
        environment = os.environ | {"REMA_BAYES_CACHE": str(tmp_path / "cache"), **settings}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


def edit(folder, old, new):
    file = folder / "rema_bayes" / "parts" / "_program.py"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.fixture(scope="module")
def right():
    return (
        rb.Model(one_stratum(), process_error={"fixed": 0.2})
        .fit("mle")
        .biomass()["estimate"]
        .iloc[-1]
    )


@pytest.mark.slow
def test_an_edited_copy_is_sampled_and_jax_s_own_cache_does_no_harm(run, right, tmp_path):
    edit(tmp_path, *EDIT)
    script = START + "sys.path.append(pathlib.Path('a path, not text')); show('nuts')"
    jax = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for settings in (jax, jax, {}):
        assert float(run("-c", script, **settings)) == pytest.approx(right / 2, rel=0.01)


@pytest.mark.slow
def test_an_edit_that_was_undone_leaves_no_trace(run, right, tmp_path):
    def command():
        run("-m", "rema_bayes", "fit", "model.toml", "--method=mle", "--no-report")
        return rb.load(tmp_path / "model_results" / "fit.nc").biomass()["estimate"].iloc[-1]

    (tmp_path / "model.toml").write_text('process_error.fixed = 0.2\nbiomass.data = "trawl.csv"')
    change = (
        "import pathlib; file = pathlib.Path('rema_bayes/parts/_program.py')\n"
        f"text = file.read_text(); file.write_text(text.replace(*{EDIT}))\n"
    )
    undo, show = "file.write_text(text)\n", "show('mle')\n"
    assert float(run("-B", "-c", change + START + undo + show)) == pytest.approx(right / 2)
    assert float(run("-B", "-c", START + change + show + undo)) == pytest.approx(right)
    time.sleep(2.1)  # a command trusts only source that is older than this
    assert [float(run("-c", START + "show('mle')")), command(), command()] == pytest.approx(
        [right] * 3
    )
    edit(tmp_path, *EDIT)
    time.sleep(2.1)
    assert command() == pytest.approx(right / 2)


@pytest.mark.slow
def test_a_drift_in_the_built_in_step_shows_in_every_method_s_projections(run, tmp_path):
    edit(tmp_path, "stock, dist.Normal(0, process_error)", "stock, dist.Normal(0.1, process_error)")
    script = START + (
        "for method in ('mle', 'map', 'nuts'):\n"
        "    for fit in model.replace(end_year=2040).fit(method), "
        "model.fit(method).project(2040):\n        biomass = "
        "fit.biomass().set_index('year')['estimate']\n        print(biomass[2040] / biomass[2030])"
    )
    assert list(map(float, run("-c", script).split())) == pytest.approx([math.e] * 6, rel=0.01)


def test_a_cache_in_the_home_folder_is_read(tmp_path, monkeypatch):
    for name, value in {
        "HOME": tmp_path,
        "USERPROFILE": tmp_path,
        "REMA_BAYES_CACHE": "~/x",
    }.items():
        monkeypatch.setenv(name, str(value))
    disk_cache.store("key", b"code")
    assert disk_cache._read(disk_cache._path("key")) == b"code"
    assert len(list((tmp_path / "x").iterdir())) == 1


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot interrupt one process")
@pytest.mark.slow
def test_an_interrupt_while_compiling_costs_no_speed_later(monkeypatch, caplog):
    def interrupted(child, seconds):
        child._processes[-1].send_signal(signal.SIGINT)
        child._processes[-1].wait()
        raise KeyboardInterrupt

    monkeypatch.setenv("REMA_BAYES_CACHE", "off")
    monkeypatch.setattr(compiled, "_kept", type(compiled._kept)())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(compiled._Child, "ends_within", interrupted)
        rb.Model(one_stratum()).fit()
    assert rb.Model(one_stratum()).fit().ok
    assert "could not compile" not in caplog.text


@pytest.mark.skipif(os.name == "nt", reason="it waits on a named pipe")
def test_a_stuck_compiling_process_ends_without_its_parent(monkeypatch):
    monkeypatch.setattr(compiled, "_SECONDS_TO_LIVE", 1)
    child = compiled._Child(b"")
    child._processes[-1].wait()
    (child._folder / "function").unlink()
    os.mkfifo(child._folder / "function")  # which it waits on for ever
    child._start()
    assert child._processes[-1].wait(60) == 1
    assert "Timeout" in (child._folder / "log").read_text()


def test_a_stuck_compiling_process_is_not_waited_for(monkeypatch, tmp_path, caplog):
    (tmp_path / "stuck.py").write_text("import time; time.sleep(3600)")
    monkeypatch.setattr(compiled.compiler_process, "__file__", str(tmp_path / "stuck.py"))
    monkeypatch.setattr(compiled, "_SECONDS_TO_WAIT", 0.1)
    monkeypatch.setenv("REMA_BAYES_CACHE", "off")
    monkeypatch.setattr(compiled, "_kept", type(compiled._kept)())
    assert rb.Model(one_stratum()).fit().ok
    assert "stuck" in caplog.text


def test_the_cache_is_shared_between_hosts_but_not_between_processors(monkeypatch):
    def key():
        return disk_cache._surroundings.__wrapped__()

    here = key()
    elsewhere = platform.uname()._replace(node="node-17", release="9.9", version="another")
    monkeypatch.setattr(platform, "uname", lambda: elsewhere)
    assert key() == here
    if platform.machine().lower() in ("x86_64", "amd64"):
        script = "from rema_bayes._engine.disk_cache import _processor; print(_processor())"
        older = os.environ | {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2"}
        found = subprocess.check_output([sys.executable, "-c", script], env=older, text=True)
        assert found.strip() != str(disk_cache._processor())


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot fork")
def test_a_pool_that_would_hang_is_refused_and_its_remedy_works(small, small_mle):
    fork, spawn = map(multiprocessing.get_context, ("fork", "spawn"))
    with ProcessPoolExecutor(1, fork) as pool, pytest.raises(rb.InputError, match="spawn"):
        rb.fit_many([small], "mle", executor=pool)
    with ProcessPoolExecutor(1, spawn) as pool:
        found = rb.fit_many([small], "mle", executor=pool)["biomass"]
    assert found.tolist() == small_mle.harvest()["biomass"].tolist()


def test_one_failed_save_does_not_end_a_batch(small, tmp_path, monkeypatch):
    def save(fit, path, real=rb.Fit.save):
        if path.name.startswith("first"):
            raise OSError(28, "The disk is full.")
        real(fit, path)

    monkeypatch.setattr(rb.Fit, "save", save)
    with pytest.warns(rb.InputWarning, match="'first'"):
        table = rb.fit_many({"first": small, "second": small}, "mle", out=tmp_path)
    assert table["biomass"].notna().all()
    assert table["message"][0].startswith("Not saved. The disk is full.")
    assert len(list(tmp_path.iterdir())) == 1
