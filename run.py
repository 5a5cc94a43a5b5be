"""Run a command in this checkout's own environment, which is set up first if need be.

python3 run.py exactchain solve --help
python3 run.py pytest
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def set_up(extra: str) -> None:
    """Install the package with this extra, unless that was done for this folder and this pyproject.toml."""
    stamp = ENVIRONMENT / f"installed-{extra or 'core'}"
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {ENVIRONMENT} ...", file=sys.stderr)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    install = [str(PROGRAMS / "python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call(
        [*install, "--editable", f".[{extra}]" if extra else "."], cwd=ROOT, stdout=sys.stderr
    ):
        sys.exit("The installation failed; see pip's message above.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("exactchain needs Python 3.11 or later.")
    if not arguments:
        sys.exit(__doc__)
    set_up("" if arguments[0] == "exactchain" else "dev")
    name, *rest = arguments
    if name in ("python", "lint-imports"):  # These are no modules.
        command = [str(PROGRAMS / name), *rest]
    else:
        command = [str(PROGRAMS / "python"), "-m", name, *rest]
    if os.name != "nt":
        os.execv(command[0], command)
    return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
