"""Run the demo, the workbench or the tests, or build the manual, on a machine that has only Python.

    python run.py demo [OPTIONS]    fit a simulated portfolio, and write its tariff and report
    python run.py workbench [FILE]  open the workbench, on a simulated book if given no file
    python run.py test [OPTIONS]    run the tests; options go to pytest
    python run.py docs [serve]      build the manual in site/, or serve it on this computer

Each installs what it needs into .venv, beside this file.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the project, unless that was done for this pyproject.toml."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    done = VENV / f"installed-{digest[:16]}"
    if done.exists() and PYTHON.exists():
        return
    print(f"Installing glmcred{extras} into {VENV}", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(VENV, with_pip=True)
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "-e", f".{extras}"]
    if subprocess.call(command, cwd=ROOT):
        sys.exit("The installation failed; pip says why above.")
    done.touch()


def main() -> int:
    command, options = sys.argv[1:2], sys.argv[2:]
    # pip is spared compiling every module, so Python must be free to cache those that are used.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if command == ["demo"]:
        install("")
        return subprocess.call([PYTHON, "-m", "glmcred", "demo", *options])
    if command == ["workbench"]:
        install("[workbench]")
        try:
            return subprocess.call([PYTHON, "-m", "glmcred", "workbench", *options])
        except KeyboardInterrupt:  # Ctrl-C is how the workbench is stopped.
            return 0
    if command == ["test"]:
        install("[test]")
        # The tests run in parallel, so threads within each would only contend.
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        pytest = [PYTHON, "-m", "pytest", "-n", "auto", "--maxprocesses=4", "--dist=loadfile"]
        return subprocess.call([*pytest, *options], cwd=ROOT, env=os.environ | threads)
    if command == ["docs"]:
        install("[docs]")
        return subprocess.call([PYTHON, "-m", "mkdocs", *(options or ["build"])], cwd=ROOT)
    sys.exit(__doc__)


if __name__ == "__main__":
    sys.exit(main())
