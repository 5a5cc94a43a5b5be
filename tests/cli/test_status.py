"""Exit statuses that a script must be able to tell apart."""

import errno
import io
import sys

import pytest

import exactchain as ec
from exactchain.cli import main
from tests.command import run, run_python

SYSTEM = "-U 3 -E 1 --load 1 --eta 0.5"


def raising(error):
    def function(*_, **__):
        raise error

    return function


@pytest.mark.parametrize("command", ["solve", "certify", "verify", "simulate", "optimize"])
def test_an_internal_error_has_its_own_status_a_line_and_the_traceback(monkeypatch, command):
    monkeypatch.setattr(ec.System, "from_options", raising(ZeroDivisionError("two\nlines")))
    outcome = run(f"{command} {SYSTEM}")
    assert (outcome.status, outcome.out) == (4, "")
    assert outcome.err.startswith("Traceback")
    assert outcome.err.splitlines()[-1].startswith("error: internal error (ZeroDivisionError: two lines)")


def test_a_broken_installation_is_an_internal_error():
    script = "import sys; sys.modules['click'] = None; from exactchain.cli import main; sys.exit(main())"
    assert run_python("-c", script, "--version").status == 4


@pytest.mark.parametrize(("broken", "tolerance"), [({3}, "--tolerance 0.9"), ({2, 3}, "")])
def test_an_internal_error_at_a_point_is_no_verdict(monkeypatch, broken, tolerance):
    to_dict = ec.Certificate.to_dict
    monkeypatch.setattr(
        ec.Certificate,
        "to_dict",
        lambda self: 1 / 0 if self.exact.system.devices in broken else to_dict(self),
    )
    assert run(f"certify -E 1 --load 1 --eta 0.5 --vary devices=2,3 --workers 1 {tolerance}").status == 4


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 2)])
@pytest.mark.parametrize("line", ["", "solve --help", f"solve {SYSTEM} --method approx --out a.json"])
def test_einval_is_a_closed_pipe_on_windows_alone(monkeypatch, tmp_path, line, platform, status):
    class Closed(io.StringIO):
        def flush(self):
            patch.setattr(sys, "platform", platform)  # No sooner, or imports would be misled.
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.chdir(tmp_path)
    run(line.replace("a.json", "b.json"))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed())
        assert main(line.split()) == status
    assert (tmp_path / "a.json").exists() == ("--out" in line and not status)


def test_a_broken_pipe_within_the_work_is_no_success(monkeypatch):
    monkeypatch.setattr(ec.System, "from_options", raising(BrokenPipeError(errno.EPIPE, "Broken pipe")))
    assert run(f"solve {SYSTEM}").refusal() == "Broken pipe"
