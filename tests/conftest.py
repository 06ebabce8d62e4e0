import gc
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pytest

from bench_ot._kernels.core import simd
from bench_ot._support import deadline

SHARED = Path(__file__).parents[2] / "shared"
gc.set_threshold(50_000, 20, 100)  # at the default, collecting takes a tenth of the time
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # idle threads of workers need not spin


def pytest_collection_modifyitems(items):
    """The files with the longest tests go first, so that no process ends on one alone."""
    items.sort(key=lambda item: item.path.name not in ("test_manual.py", "test_problems.py"))


def pytest_collection_finish():
    """The garbage collector need not go through the imported libraries again and again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Nor through those that a test has imported."""
    modules = len(sys.modules)
    try:
        return (yield)
    finally:
        if len(sys.modules) > modules + 50:
            gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def quick_children(tmp_path_factory):
    """POT skips its slow backends in the processes that tests start, and keeps them in this one.

    `putenv` reaches those processes, and leaves `os.environ`, which POT reads, as it is.
    """
    for library in ("JAX", "PYTORCH"):
        os.putenv(f"POT_BACKEND_DISABLE_{library}", "1")
    # Each test has an empty cache, in which Matplotlib would list the fonts again.
    os.environ.setdefault("MPLCONFIGDIR", str(tmp_path_factory.mktemp("matplotlib")))


@pytest.fixture(autouse=True, scope="session")
def usual_signals():
    """A background job ignores SIGINT, and hands that and any blocked signal on to its children."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


@pytest.fixture
def deadline_clock(monkeypatch):
    """Replaces the clock of time limits, so that a test does not race the machine."""
    return lambda read: monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=read))


@pytest.fixture
def ticks(deadline_clock):
    """A second passes each time that the clock is read."""
    deadline_clock(map(float, itertools.count()).__next__)


@pytest.fixture
def time_is_up_when(deadline_clock):
    """Time stands still until a condition holds, and then runs far too fast."""

    def install(condition):
        later = itertools.count(1e6, 1e6)
        deadline_clock(lambda: next(later) if condition() else 0.0)

    return install


@pytest.fixture
def ctrl_c_at(deadline_clock):
    """Sends SIGINT when the clock is read for the nth time."""

    def install(n):
        count = itertools.count(1)
        deadline_clock(lambda: (next(count) == n and signal.raise_signal(signal.SIGINT)) or 0)

    return install


@pytest.fixture(params=simd.available_paths())
def vector_path(request):
    before = simd.current_path()
    simd.use_path(request.param)
    yield request.param
    simd.use_path(before)


@pytest.fixture
def stepwise(monkeypatch):
    """Small problems go the way of large ones, whose methods would else be slow to test."""
    monkeypatch.setattr("bench_ot._solvers.core.small.entries_of", lambda *_: None)
    monkeypatch.setattr("bench_ot._solvers.core.small.curve_of", lambda *_: None)
    monkeypatch.setattr("bench_ot._solvers.exact.assignment._applies", lambda _: False)


@pytest.fixture(params=["compiled", "stepwise"])
def either_way(request):
    if request.param == "stepwise":
        request.getfixturevalue("stepwise")


@pytest.fixture
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real data and hard cases in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def no_cached_dotmark(monkeypatch, tmp_path_factory):
    """Not in `tmp_path`, which lists all earlier tests' folders to name a new one."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / uuid4().hex))
    monkeypatch.delenv("BENCH_OT_DOTMARK", raising=False)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield (launched := driver.chromium.launch(executable_path=chromium))
        launched.close()


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in a scratch folder: gives the exit code, stdout and stderr."""
    from bench_ot.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run
