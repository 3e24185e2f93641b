"""A folder of results holds all of one run, whatever stops the next."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from stocks import one_stratum

from rema_bayes._cli import commands, main
from rema_bayes._cli.staging import Stage

FIT = ["fit", "trawl.csv", "--method=mle", "--no-report", "--out=out"]
AGAIN = [*FIT, "--natural-mortality=0.2"]


def contents():
    files = (file for file in Path("out").rglob("*") if file.is_file() and file.suffix != ".lock")
    return {file: file.read_bytes() for file in files}


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_stratum().to_csv("trawl.csv", index=False)
    assert main([*FIT, "--natural-mortality=0.1"]) == 0
    return contents()


@pytest.mark.quick
@pytest.mark.parametrize("changes", [[], ["--end-year=2030"]])
def test_bad_input_after_the_fit_leaves_the_earlier_run(earlier, changes):
    assert main([*AGAIN, *changes, "--first-year=1900"]) == 2
    assert contents() == earlier


@pytest.mark.parametrize(
    ("trouble", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 2)]
)
@pytest.mark.parametrize(
    ("step", "count"), [("write_text", 3), *(("rename", n) for n in (0, 5, 15, 24))]
)
def test_trouble_at_any_step_leaves_the_earlier_run(
    earlier, trouble, status, step, count, monkeypatch, capsys
):
    calls, real = iter(range(1000)), getattr(Path, step)

    def failing(*arguments, **options):
        if next(calls) == count:
            raise trouble
        return real(*arguments, **options)

    monkeypatch.setattr(Path, step, failing)
    assert main([*AGAIN, "--end-year=2030"]) == status
    assert contents() == earlier
    assert ".partial" not in capsys.readouterr().err


def test_the_next_command_undoes_the_swap_of_one_that_was_killed(earlier, monkeypatch):
    calls, rename = iter(range(1000)), Path.rename
    with monkeypatch.context() as patch:
        patch.setattr(Stage, "clear", lambda _: None)
        patch.setattr(Path, "rename", lambda *paths: rename(*paths) if next(calls) < 15 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            main(AGAIN)
    left = {file: content for file, content in contents().items() if file.parent.name == "out"}
    assert 0 < len(left) < len(earlier)
    assert main([*AGAIN, "--first-year=1900"]) == 2
    assert contents() == earlier


def test_a_second_writer_is_told(earlier, monkeypatch):
    fit, others = commands.fit_without_warnings, []

    def with_another_command(*arguments):
        command = [sys.executable, "-m", "rema_bayes", *FIT]
        others.append(subprocess.run(command, capture_output=True, text=True, input=""))
        return fit(*arguments)

    monkeypatch.setattr(commands, "fit_without_warnings", with_another_command)
    assert main(AGAIN) == 0
    assert others[0].returncode == 2
    assert "another rema-bayes command is writing there" in others[0].stderr
    assert contents()[Path("out/harvest.csv")] != earlier[Path("out/harvest.csv")]


def test_a_changed_model_s_earlier_results_are_set_aside_whole(earlier):
    assert main([*FIT, "--end-year=2030"]) == 0
    assert {file: contents()[Path("out/earlier_1", file.name)] for file in earlier} == earlier


@pytest.mark.skipif(os.name != "nt", reason="only Windows locks a file that is open")
def test_a_file_that_is_open_elsewhere_leaves_the_earlier_run(earlier, capsys):
    with Path("out/harvest.csv").open():
        assert main(AGAIN) == 2
    assert "harvest.csv: could not be replaced" in capsys.readouterr().err
    assert contents() == earlier


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
@pytest.mark.parametrize("library", ["argparse", "numpy", "jaxlib", "pandas"])
def test_ctrl_c_while_libraries_load_gives_no_traceback(earlier, library):
    script = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    script += (
        "runpy.run_module('rema_bayes')"  # as from a terminal, even if the tests ignore Ctrl-C
    )
    command = [sys.executable, "-X", "importtime", "-c", script, *AGAIN]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if library in line)
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    assert (process.returncode, "Traceback" in said, "interrupted" in said) == (130, False, True)
    assert contents() == earlier
