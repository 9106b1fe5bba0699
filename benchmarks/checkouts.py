"""Call a benchmark's functions on another version of mrakit, in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from inspect import getfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@contextmanager
def folder_of(version: str | Path) -> Iterator[Path]:
    """Yield the folder of a checkout, or a temporary export of a git revision."""
    if Path(version, "mrakit").is_dir():
        yield Path(version).resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", str(version), "mrakit"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
        if archive.returncode:
            raise SystemExit(f"{version} is neither a checkout's folder nor a git revision.")
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        yield Path(folder).resolve()


@contextmanager
def running(version: str | Path, **variables: str) -> Iterator[Callable[..., Any]]:
    """Yield ``call(function, *arguments)``, which runs a function of this folder on a version.

    All calls share one process, which has these environment variables.
    """
    with folder_of(version) as folder:
        environment = os.environ | variables | {"PYTHONPATH": search_path(folder)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # Or a fresh export would start slower.
        command = [sys.executable, __file__]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:

            def call(function: Callable, *arguments: Any) -> Any:
                module = Path(getfile(function)).stem
                pickle.dump((module, function.__name__, arguments), process.stdin)
                process.stdin.flush()
                try:
                    return pickle.load(process.stdout)
                except EOFError:
                    raise SystemExit(f"{function.__name__} failed on {version}.") from None

            if (found := call(package_folder)) != folder:
                raise SystemExit(f"Python imports mrakit from {found}, and not from {folder}.")
            yield call


def search_path(folder: Path) -> str:
    """Return ``PYTHONPATH`` with a folder in front."""
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


def package_folder() -> Path:
    """Return the folder from which this process imports mrakit."""
    return Path(find_spec("mrakit").origin).resolve().parents[1]


def serve() -> None:
    """Answer calls until standard input ends. What they print goes to standard error."""
    answers, environment = os.fdopen(os.dup(1), "wb"), dict(os.environ)
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    while sys.stdin.buffer.peek(1):
        module, name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(getattr(import_module(module), name)(*arguments), answers)
        answers.flush()
        os.environ.update(environment)  # A call may have chosen another back end.


if __name__ == "__main__":
    serve()
