"""A command's folder of results, which never overwrites a file that the user made."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .._errors import InputError
from .._files import replacing, write_csv


class Folder:
    def __init__(self, path: Path, marks: Mapping[str, str]) -> None:
        """`marks` has every file that the command may write, with text found at its start."""
        self.path, self._marks, self._written = path, marks, set[str]()
        for name, mark in marks.items():
            if (path / name).is_file():
                with (path / name).open("rb") as file:
                    if mark.encode() not in file.read(400):
                        raise InputError(
                            f"{path / name}: was not written by this command, and would be "
                            "overwritten. Choose another folder with --out."
                        )
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{path}: cannot be made a folder ({error.strerror}). Choose another with --out."
            ) from None

    def file(self, name: str) -> Path:
        assert name in self._marks
        self._written.add(name)
        return self.path / name

    def table(self, name: str, table: pd.DataFrame) -> None:
        write_csv(self.file(f"{name}.csv"), table)

    def figure(self, name: str, figure: object) -> None:
        from ..plot._canvas import as_png

        with replacing(self.file(f"{name}.png")) as temporary:
            temporary.write_bytes(as_png(figure, 150))  # type: ignore[arg-type]

    def finish(self) -> None:
        """An earlier run's file left beside the new ones would pass for one of them."""
        stale = sorted(n for n in self._marks.keys() - self._written if (self.path / n).exists())
        for name in stale:
            (self.path / name).unlink()
        print(f"\nWritten to {self.path}: {', '.join(sorted(self._written))}")
        if stale:
            print(
                f"Removed, as they were of an earlier run: {', '.join(stale)}. Use --out to keep "
                "runs."
            )
