"""Writing files so that nothing is lost: checked before long work, and replaced in one step."""

import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from exactchain.core import numbers
from exactchain.core.errors import InputError

FileName: TypeAlias = str | os.PathLike[str]


def writable(path: object, option: str, suffixes: Sequence[str]) -> Path:
    """`path`, if it has one of `suffixes` and can be written."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"{option} must be a file's name, not {numbers.shown(path)}")
    target = Path(os.path.expanduser(path))
    folder = Path(os.path.realpath(target)).parent
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{option} {path} must end in one of {', '.join(suffixes)}")
    if not folder.is_dir():
        raise InputError(f"{option} {path}: the folder {target.parent} doesn't exist", "make it first")
    if target.exists() and not target.is_file():
        raise InputError(f"{option} {path} is not an ordinary file", "give a file's name")
    if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise InputError(f"{option} {path} can't be written", "choose another place")
    return target


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, with the suffix of `path`. It takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.stem[:40]}.{os.getpid()}-{threading.get_native_id()}{path.suffix}")
    try:
        with _removed_on_interrupt(draft):
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        _remove(draft)


def write_text(path: Path, text: str) -> None:
    write_pieces(path, [text.encode()])


def write_pieces(path: Path, pieces: Iterable[bytes]) -> None:
    """Write each piece as it comes, so that the whole never has to be in memory."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines(pieces)


def _remove(draft: Path) -> bool:
    """Whether the draft is gone. Windows can't remove a file that is open."""
    with suppress(OSError):
        draft.unlink()
    return not os.path.lexists(draft)


@contextmanager
def _removed_on_interrupt(draft: Path) -> Iterator[None]:
    """In the command, Ctrl-C ends the process with no unwinding, which would leave the draft behind."""
    interrupted = False

    def end() -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        if _remove(draft):
            end()
        raise KeyboardInterrupt  # Unwinding closes the draft.

    abrupt = signal.getsignal(signal.SIGINT) is signal.SIG_DFL
    if not abrupt or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if interrupted:
            _remove(draft)
            end()
