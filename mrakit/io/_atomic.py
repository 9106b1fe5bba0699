"""Write files so that a failure or an interruption leaves all of them new, or none."""

import errno
import os
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

Writer: TypeAlias = Callable[[IO[bytes]], object]

_DRAFTS = ".mrakit-" + "[0-9a-f]" * 12 + ".part"
#: Where folders cannot be locked, a draft counts as abandoned after so many seconds.
_ABANDONED_AFTER = 24 * 3600


def write_files(writers: Mapping[Path, Writer], *, overwrite: bool) -> None:
    """Write each file under a temporary name, and give them their names once all are complete."""
    drafts = {path: _draft_of(path) for path in writers}
    with ExitStack() as stack:
        for folder in {path.parent for path in writers}:
            _clear_and_hold(folder, stack)
        for draft in drafts.values():
            stack.callback(draft.unlink, missing_ok=True)
        for path, write in writers.items():
            _write_draft(drafts[path], path, write)
        for path in writers:
            if path.is_dir() or (not overwrite and os.path.lexists(path)):
                code = errno.EISDIR if path.is_dir() else errno.EEXIST
                raise OSError(code, os.strerror(code), str(path))
        with _signals_deferred():
            _rename_all(drafts)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".mrakit-{secrets.token_hex(6)}.part")


def _write_draft(draft: Path, path: Path, write: Writer) -> None:
    with _in_the_name_of(path), draft.open("xb") as stream:
        write(stream)
        stream.flush()
        os.fsync(stream.fileno())


def _rename_all(drafts: Mapping[Path, Path]) -> None:
    """Move the old files aside first, so that not even a kill leaves those of two runs."""
    old = {path: _draft_of(path) for path in drafts if len(drafts) > 1 and os.path.lexists(path)}
    moves = [(path, path, aside) for path, aside in old.items()]
    moves += [(path, draft, path) for path, draft in drafts.items()]
    with ExitStack() as undo:
        for path, source, target in moves:
            with _in_the_name_of(path):
                source.replace(target)
            undo.callback(os.replace, target, source)
        undo.pop_all()
    for aside in old.values():
        aside.unlink()


@contextmanager
def _in_the_name_of(path: Path) -> Iterator[None]:
    """Blame a file by its own name: the temporary one would mean nothing to the user."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and requests to terminate. Only the main thread receives them."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    try:
        with ExitStack() as stack:
            for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main else ():
                if (number := getattr(signal, name, None)) and signal.getsignal(number) is not None:
                    handler = signal.signal(number, lambda each, _: received.append(each))
                    stack.callback(signal.signal, number, handler)
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


def _clear_and_hold(folder: Path, stack: ExitStack) -> None:
    """Delete the drafts of killed runs. A living one holds a shared lock, as this one then does."""
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _clear(folder, float("inf"))
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError):  # Windows, and some network file systems.
        _clear(folder, time.time() - _ABANDONED_AFTER)


def _clear(folder: Path, before: float) -> None:
    for draft in folder.glob(_DRAFTS):
        with suppress(OSError):
            if draft.lstat().st_mtime < before:
                draft.unlink()
