"""A command's folder of results, which never loses a user's file or another model's results."""

import contextlib
import itertools
import json
import zipfile
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._api.base_model import settings_of
from .._api.complex import Complex, ComplexModel, Tier6, by_member, fits_in
from .._api.fit import GivesAdvice
from .._base.errors import InputError
from .._base.files import replacing, write_csv, write_text
from .._results.fitted import record_of
from .._saving.schema import model_digest
from .inputs import expand_wildcards
from .staging import Stage, staging

_OWNER = ".rema_bayes.json"
# Each file's mark: text near its start, by which it is known to have been written by a command.
FILES_OF_ANY_FIT = {
    "fit.nc": "HDF",
    "report.html": 'content="rema_bayes"',
    "report.docx": "Written by rema_bayes",
    "parameters.csv": "parameter,survey,group,estimate",
    "diagnostics.csv": "check,value,passed",
    "cautions.csv": "topic,message",
}


class Owner(NamedTuple):
    """The input files and models whose results a folder holds."""

    files: Sequence[str]
    models: Sequence[str]  # their digests


class Folder:
    """A folder of results, whose new files are staged until `finish` puts them in place."""

    def __init__(
        self, path: Path, stage: Stage, marks: Mapping[str, str], owner: Owner, overwrite: bool
    ) -> None:
        """Check that the command may replace what the folder holds.

        `marks` names every file that the command may write, each with text that is found near its
        start. A file that lacks its text is taken to be the user's. The first name is the key under
        which this command's `owner` is recorded.
        """
        self.path, self._stage, self._marks, self._owner = path, stage, marks, owner
        self._key, self._owners = next(iter(marks)), {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            self._owners = dict(json.loads((path / _OWNER).read_text(encoding="utf-8")))
        earlier = Owner(*self._owners.get(self._key, (owner.files, ())))
        is_other = list(earlier.models) != list(owner.models)
        self._keeps_earlier = bool(self._earlier_files()) and is_other and not overwrite
        if self._keeps_earlier and list(earlier.files) != list(owner.files):
            raise InputError(
                f"{path}: holds the results of another model, from {', '.join(earlier.files)}. "
                "Choose another folder with --out, or replace those results with --overwrite."
            )

    def _earlier_files(self) -> list[str]:
        """List the files of an earlier run, and refuse any that lacks its mark."""
        present = [name for name in self._marks if (self.path / name).is_file()]
        for name in present:
            if self._marks[name].encode() not in _start_of(self.path / name):
                raise InputError(
                    f"{self.path / name}: this file would be overwritten, but it was not written "
                    "by this command, or has been edited since. Move the file, or choose another "
                    "folder with --out."
                )
        return present

    def file(self, name: str) -> Path:
        """Give the path at which to write one of the command's files while it is staged."""
        assert name in self._marks
        return self._stage.new / name

    def table(self, name: str, table: pd.DataFrame) -> None:
        write_csv(self.file(f"{name}.csv"), table)

    def figure(self, name: str, figure: object) -> None:
        from ..plot._canvas import as_png

        with replacing(self.file(f"{name}.png")) as temporary:
            temporary.write_bytes(as_png(figure, 150))  # type: ignore[arg-type]

    def finish(self) -> None:
        """Put the new files in place of all of the earlier run's, and print what was done.

        An earlier file that was left beside the new ones would pass for one of them. If the model
        has changed, the earlier files are kept in a subfolder, unless --overwrite was given.
        """
        written = sorted(file.name for file in self._stage.new.iterdir())
        earlier, aside = self._earlier_files(), None  # again, as one may have been edited meanwhile
        if self._keeps_earlier:  # the input files are the same, but the model has changed
            folders = (self.path / f"earlier_{count}" for count in itertools.count(1))
            aside = next(folder for folder in folders if not folder.exists())
        write_text(self._stage.new / _OWNER, json.dumps({**self._owners, self._key: self._owner}))
        self._stage.swap(earlier + [_OWNER] * (self.path / _OWNER).exists(), aside)
        if aside:
            print(f"\nThe model has changed, so its earlier results are now in {aside}.")
        print(f"\nWritten to {self.path}: {', '.join(written)}")
        stale = [] if aside else sorted(set(earlier) - set(written))
        if stale:
            print(
                "Removed these files of an earlier run, which this run does not write: "
                f"{', '.join(stale)}. To keep every run, give each its own folder with --out."
            )


@contextlib.contextmanager
def folder_for(
    options: Namespace, name: str, marks: dict[str, str], sources: Sequence[Any]
) -> Iterator[Folder]:
    """Yield a command's folder of results, and put its files in place if no error is raised.

    An error leaves the folder as it was. Without --out, the folder is `name` and then "_results".
    `marks` is as for `Folder`, and `sources` are the models or fits whose results it is for.
    """
    models = [settings for source in sources for settings in _settings_in(source)]
    files = [str(path.resolve()) for path in expand_wildcards(options.inputs)]
    owner = Owner(files, list(map(model_digest, models)) or files)
    path = options.out or Path(f"{name}_results")
    with staging(path) as stage:
        yield (folder := Folder(path, stage, marks, owner, options.overwrite))
        folder.finish()


def _settings_in(source: Any) -> list[Mapping[str, Any]]:
    """List the settings of a model or a fit, or of each member of a complex that has a survey."""
    members = source.members.values() if isinstance(source, Complex | ComplexModel) else [source]
    return [
        settings_of(getattr(each, "model", each)) for each in members if not isinstance(each, Tier6)
    ]


def write_review(folder: Folder, result: GivesAdvice, thorough: bool) -> None:
    """Write review.csv, and print each question and its answer for a fit or for each member."""
    from .._checks.review import review
    from .._checks.review.wording import QUESTIONS, advice_on, answer_to

    folder.table("review", by_member(result, lambda fit: fit.review(thorough)))
    for name, member in fits_in(result).items():
        print(f"\nReview of {name}" if name else "\nReview")
        reviewed = review(fit := record_of(member), thorough)
        for check, finding in reviewed.findings.items():
            answer = f"{answer_to(finding)}. " * finding.checked
            advice = advice_on(finding, fit.settings)
            line = f"{QUESTIONS[check]} {answer}{reviewed.sentences(check)} {advice}"
            print(line.strip(), flush=True)


def report_names(options: Namespace) -> list[str]:
    """List the files of the report that the flags ask for."""
    return ["report.html"] * (not options.no_report) + ["report.docx"] * options.word


def pictures(*names: str) -> dict[str, str]:
    """Give the marks of the PNG figures with these names, as `Folder` takes them."""
    return {f"{name}.png": "Matplotlib" for name in names}


def _start_of(path: Path) -> bytes:
    """Read the part of a file in which its mark is looked for, which is usually its start.

    For a Word document it is the properties, or nothing if Word has saved the document since.
    """
    with contextlib.suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as document:
        properties = document.read("docProps/core.xml")
        return properties if b"<cp:revision>1<" in properties else b""
    with path.open("rb") as file:
        return file.read(400)
