"""`python -m rema_bayes`, for where the rema-bayes command is not on the path."""

import sys

from ._cli import run

sys.exit(run())
