"""Running the `exactchain` command in tests: in this process, or as a process of its own."""

import contextlib
import io
import json
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass

from exactchain.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(word):
            raise AssertionError(f"{word} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)

    def refusal(self, status=2):
        """The one line of a refused command."""
        assert (self.status, self.out) == (status, "")
        (line,) = self.err.splitlines()
        assert line.startswith("error: ")
        return line.removeprefix("error: ")


def run(line):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(shlex.split(line, comments=True))
    return Outcome(status, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def started(*arguments, **options):
    """A Python process that is gone when the block ends."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([sys.executable, *arguments], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def run_python(*arguments, **options):
    with started(*arguments, **options) as process:
        out, err = process.communicate(timeout=300)
        return Outcome(process.returncode, out, err)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
