"""The kernel cache never breaks a call, and never serves the wrong code.

Most tests use a small package built on the project's own decorators, which compiles in an instant.
"""

import ast
import errno
import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest
from numba.core.dispatcher import Dispatcher

import torchgfl
from torchgfl._utils import cache, jit, progress, sources

PACKAGE = Path(torchgfl.__file__).parent
FILES = {
    "__init__.py": "",
    "numbers.py": "FACTOR = 2.0\n",
    "steps.py": (
        "from torchgfl._utils.jit import step\n"
        "from .numbers import (\n    FACTOR,\n)\n"
        "@step\ndef scaled(x):\n    return FACTOR * x\n"
    ),
    "kernel.py": (
        "from torchgfl._utils.jit import entry\n"
        "from . import steps\n"
        "@entry\ndef run(x):\n    return steps.scaled(x) + 1\n"
    ),
}


class Toy:
    """Each call imports the package afresh, as a new process would."""

    def __init__(self, root):
        self.source = root / "toy"
        self.cache = root / "cache"
        self.source.mkdir()
        for name, text in FILES.items():
            (self.source / name).write_text(text)

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        for function in (sources.source_digest, sources._imports, sources._source):
            function.cache_clear()
        importlib.invalidate_caches()
        progress.announced.clear()

    def __call__(self, x=3.0):
        """The answer, and whether it was compiled for."""
        self.forget()
        run = importlib.import_module("toy.kernel").run
        return run(x), bool(run.stats.cache_misses)

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # numba reads its settings again from the environment when it compiles.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(toy.cache))
    numba.config.reload_config()
    monkeypatch.delenv("TORCHGFL_QUIET", raising=False)
    for module, name, value in [(cache, "unsaved", []), (cache, "folders_in_use", set())]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(jit, "entries", [])
    yield toy
    toy.forget()
    monkeypatch.undo()
    numba.config.reload_config()


def test_it_compiles_once_and_says_so_once(toy, capsys):
    assert toy() == (7.0, True)
    assert sys.modules["toy.kernel"].run(3) == 7.0  # another kernel in the same process
    (line,) = capsys.readouterr().err.splitlines()
    assert "compiling" in line and "once" in line and "TORCHGFL_QUIET=1" in line
    assert toy() == (7.0, False)
    assert capsys.readouterr().err == ""


def test_the_notice_can_be_turned_off(toy, capsys, monkeypatch):
    monkeypatch.setenv("TORCHGFL_QUIET", "1")
    assert toy() == (7.0, True)
    assert capsys.readouterr().err == ""


def test_there_may_be_no_stderr(toy, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert toy() == (7.0, True)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:-100], lambda content: bytes(len(content)), flipped],
    ids=["empty", "cut short", "zeroed", "one bit"],
)
def test_a_damaged_file_is_replaced(toy, damage):
    toy()
    (path,) = toy.files()
    path.write_bytes(damage(path.read_bytes()))
    assert [toy(), toy()] == [(7.0, True), (7.0, False)]


def test_another_kernels_file_is_refused(toy):
    toy(3.0)
    toy(3)
    first, second = toy.files()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert toy(3.5) == (8.0, True)


def test_a_folder_in_a_files_place(toy):
    toy()
    (path,) = toy.files()
    path.unlink()
    path.mkdir()
    assert toy() == (7.0, True) and toy.files() == []


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_disk_that_refuses_writes(toy, monkeypatch, capsys, code):
    def fail_part_way(path, content):  # permissions do not bind root
        path.write_text("partial")
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", fail_part_way)
    assert [toy(), toy()] == [(7.0, True)] * 2
    assert toy.files() == []
    assert "every process until NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_cache_folder_that_cannot_be_made(toy):
    toy.cache.write_text("a file")
    assert toy() == (7.0, True)


def test_a_read_only_package_falls_back_on_the_home_folder(toy, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    numba.config.reload_config()
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(toy.cache))
    write = cache._write
    monkeypatch.setattr(
        cache, "_write", lambda path, x: PACKAGE not in path.parents and write(path, x)
    )
    assert [toy(), toy()] == [(7.0, True), (7.0, False)]
    assert len(toy.files()) == 1


def test_an_edit_two_imports_away_is_seen(toy):
    toy()
    (toy.source / "numbers.py").write_text("FACTOR = 5.0\n")
    assert toy() == (16.0, True)


def test_a_zipped_package_is_cached_and_its_edits_are_seen(toy, tmp_path, monkeypatch):
    shutil.rmtree(toy.source)
    for factor, expected in [(2, (7.0, True)), (2, (7.0, False)), (5, (16.0, True))]:
        archive = tmp_path / f"{len(sys.path)}.zip"
        with zipfile.ZipFile(archive, "w") as file:
            for name, text in {**FILES, "numbers.py": f"FACTOR = {factor}.0"}.items():
                file.writestr(f"toy/{name}", text)
        monkeypatch.syspath_prepend(archive)
        assert toy() == expected


def test_without_sources_nothing_is_cached(toy):
    subprocess.run([sys.executable, "-m", "compileall", "-qb", toy.source], check=True)
    (toy.source / "numbers.py").unlink()
    assert [toy(), toy()] == [(7.0, True)] * 2


def start(toy, **environment):
    code = "from toy.kernel import run; print(run(3.5), run(3), len(run.stats.cache_misses))"
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=toy.source.parent,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        text=True,
    )


def test_processes_and_processors_share_one_folder(toy):
    other = {"NUMBA_CPU_NAME": "generic"}
    processes = [start(toy), start(toy), start(toy, **other)]
    assert [process.communicate()[0][:7] for process in processes] == ["8.0 7.0"] * 3
    assert len(toy.files()) == 4  # two signatures for each of two processors
    assert toy() == (7.0, False)
    assert start(toy, **other).communicate()[0].strip() == "8.0 7.0 0"


def test_the_whole_package_runs_from_a_zip(tmp_path):
    archive = tmp_path / "package.zip"
    with zipfile.ZipFile(archive, "w") as file:
        for path in PACKAGE.rglob("*.py"):
            file.write(path, path.relative_to(PACKAGE.parent))
    code = (
        "import torch, torchgfl; print('.zip' in torchgfl.__file__, "
        "torchgfl.prox(torch.tensor([0.0, 4.0]), 1, weights='uniform').tolist())"
    )
    environment = {"PYTHONPATH": str(archive), "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "True [1.0, 3.0]", done.stderr


def test_each_digest_covers_what_its_kernel_compiles():
    def compiled_from(kernel, seen):
        """Follows the names in the bytecode, which owes nothing to the import statements."""
        function = kernel.py_func
        seen.add(function)
        for name in function.__code__.co_names:
            callee = function.__globals__.get(name)
            if isinstance(callee, Dispatcher) and callee.py_func not in seen:
                compiled_from(callee, seen)
        return seen

    assert len(jit.entries) > 15
    for kernel in jit.entries:
        covered = sources.modules_behind(kernel.py_func.__module__)
        assert {function.__module__ for function in compiled_from(kernel, set())} <= covered
        assert "torchgfl._utils.jit" in covered
        for name in covered:  # and no import escapes the pattern that finds them
            module = sys.modules[name]
            for node in ast.parse(Path(module.__file__).read_text("utf-8")).body:
                if isinstance(node, ast.ImportFrom) and node.module:
                    origin = importlib.util.resolve_name(
                        "." * node.level + node.module, module.__package__
                    )
                    inside = {origin, *(f"{origin}.{alias.name}" for alias in node.names)}
                    assert not origin.startswith("torchgfl") or inside & covered
