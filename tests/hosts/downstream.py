"""Other libraries' installed tests under the patch: `python tests/hosts/downstream.py [SUITE ...]`.

What fails is run again without the patch, and is reported if it then passes. A suite that does not
reach its end fails. This file is also the pytest plugin that patches and keeps the record.
"""

import collections
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SUITES = [
    "statsmodels", "sklearn", "scipy.stats", "scipy.optimize", "scipy.signal", "scipy.interpolate",
    "scipy.spatial", "control", "numpy.linalg", "numpy.matrixlib", "numpy.polynomial",
    "numpy.lib.tests.test_polynomial", "numpy.ma.tests.test_extras",
]  # fmt: skip
MANUAL = Path(__file__).parents[2] / "docs/other-code.md"

if __name__ != "__main__":
    job = json.loads(Path("job.json").read_text())
    if job["only"] is None:
        import householder

        householder.patch_numpy()


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if job["only"] is None or item.nodeid in job["only"]]


def pytest_runtest_logreport(report):
    if report.when == "call" or report.failed:
        with open("record", "a") as file:
            print(json.dumps([report.nodeid, report.outcome, report.longreprtext]), file=file)


def outcomes(suite, only=None):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps({"only": only}))
        Path(folder, "record").touch()
        path = os.pathsep.join([str(Path(__file__).resolve().parent), *sys.path[1:]])
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
        run = subprocess.run(
            [sys.executable, "-m", "pytest", "--pyargs", suite, "-p", "downstream", "--tb=short",
             "-m", "not slow and not xslow", "--continue-on-collection-errors"],
            cwd=folder,
            env=os.environ | threads | {"PYTHONPATH": path, "MPLBACKEND": "agg"},
            capture_output=True, text=True,
        )  # fmt: skip
        if only is None and run.returncode not in (0, 1):  # Some test failed, or none did.
            raise RuntimeError(
                f"{suite} stopped early:\n{run.stdout[-2000:]}\n{run.stderr[-2000:]}"
            )
        lines = Path(folder, "record").read_text().splitlines()
    return {name: (outcome, text) for name, outcome, text in map(json.loads, lines)}


def compare(suite):
    """Whether the manual explains every test that only the patch makes fail."""
    patched = outcomes(suite)
    failed = [name for name, (outcome, _) in patched.items() if outcome == "failed"]
    plain = outcomes(suite, failed) if failed else {}
    broken = [name for name in failed if plain.get(name, ["passed"])[0] == "passed"]
    counts = collections.Counter(outcome for outcome, _ in patched.values())
    lines = [f"{suite}: {counts['passed']} pass; {len(failed)} fail, {len(broken)} only patched"]
    new = [name for name in broken if name.split("[")[0].split("::")[-1] not in MANUAL.read_text()]
    lines += [f"  {name}" + (f"\n{patched[name][1]}" if name in new else "") for name in broken]
    print(*lines, sep="\n", flush=True)
    return counts["passed"] > 0 and not new


if __name__ == "__main__":
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(not all(list(pool.map(compare, sys.argv[1:] or SUITES))))
