"""Default NUTS on every model file in a folder: python -m benchmarks.convergence FOLDER"""

import sys
import time
from pathlib import Path

import rema_bayes as rb
from rema_bayes._results.fitted import record_of
from tests.stocks import quietly

if __name__ == "__main__":
    passed = []
    for file in sorted(Path(sys.argv[1]).glob("*/model.toml")):
        start = time.perf_counter()
        fit = quietly(quietly(rb.Model.from_toml, file).fit)
        checks = fit.diagnostics().set_index("check")["value"]
        passed.append(fit.ok)
        print(
            f"{file.parent.name:32} {'passed' if fit.ok else 'FAILED'}",
            f"{time.perf_counter() - start:5.1f} s,",
            f"{record_of(fit).provenance['sampler'].draws} draws,",
            ", ".join(f"{name} {value:.4g}" for name, value in checks.items()),
            flush=True,
        )
    print(f"{sum(passed)} of {len(passed)} passed")
