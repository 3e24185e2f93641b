"""Progress bars, shown in terminals and notebooks and nowhere else."""

import sys
from typing import Any


def progress_bar(label: str, total: int | None, quiet: bool = False) -> Any:
    from tqdm import tqdm

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    hidden = {"disable": True} if quiet or not watched else {}  # otherwise TQDM_DISABLE decides
    return tqdm(desc=label, total=total, leave=False, delay=0.5, **hidden)
