"""The cache of compiled libraries: what its key holds, and what happens to damage."""

import os
import shlex
import shutil

import pytest

from fem_sdre.support import native

SOURCE = "#ifndef N\n#define N 1\n#endif\nint answer(void) { return N; }\n"


def answer(folder, source=lambda: SOURCE):
    library = native.load(folder / "small", "recipe", source, native.FLAGS)
    return library and library.answer()


def wrapper(path, command):
    path.write_text(f"#!/bin/sh\n{command}\n")
    path.chmod(0o755)
    return str(path)


def test_the_key_holds_the_compiler_its_flags_and_the_processor(tmp_path, monkeypatch):
    cc = shlex.join(native.compiler())
    assert answer(tmp_path) == 1
    monkeypatch.setenv("CC", f"{cc} -DN=2")
    assert answer(tmp_path) == 2
    for value in (3, 44):  # the second stands for an upgrade
        monkeypatch.setenv("CC", wrapper(tmp_path / "cc", f'exec {cc} -DN={value} "$@"'))
        assert answer(tmp_path) == value
    monkeypatch.setattr(native, "processor", lambda: ("another",))
    assert answer(tmp_path, lambda: SOURCE.replace("return N", "return 5")) == 5


@pytest.mark.parametrize("damage", [lambda b: b[:6000], lambda b: b[:4096] + bytes(len(b) - 4096)])
def test_a_damaged_library_is_built_again(tmp_path, damage):
    assert answer(tmp_path / "used") == 1
    (path,) = shutil.copytree(tmp_path / "used", tmp_path / "copy").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert answer(path.parent) == 1
    assert answer(path.parent, pytest.fail) == 1 and len(os.listdir(path.parent)) == 1


def test_a_compiler_that_takes_too_long_is_stopped_and_not_asked_again(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "MOST_SECONDS", 1)
    monkeypatch.setenv("CC", wrapper(tmp_path / "cc", "while :; do :; done"))
    assert answer(tmp_path) is None and answer(tmp_path, pytest.fail) is None
