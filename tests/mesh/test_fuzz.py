"""A mutated file opens or gets an InputError, in bounded memory."""

import contextlib
import re
import tracemalloc

import numpy as np
import pytest
from mesh.mesh_files import FORMATS, chain, gmsh, grid, read, xdmf, xdmf_grid

import fem_sdre as fs

WORDS = b"0 1 2 3 4 5 7 9 11 -1 0.5 1e308 1e-320 nan inf 2147483647 99999999999999999999 x".split()


def originals():
    for order, kind in ((1, "Triangle"), (2, "Triangle_6")):
        points, cells, number = grid(2, order)
        side, shift = chain(number[0], order), np.eye(4) + np.eye(4, k=3)
        pairs = np.column_stack([number[-1], number[0]])[::order]
        links = [(0, 2, 1, None, pairs[0]), (1, 2, 1, shift if order == 1 else None, pairs)]
        parts = [(1, 1, 2, side), (2, 1, 1, cells)]
        for version, binary in FORMATS:
            yield "a.msh", gmsh(points, parts, version, binary, links, names=[(1, 2, "side")])
        pieces = [xdmf_grid(points + [k, 0], kind, cells, m=np.arange(8) % 3) for k in (0, 1)]
        marks = xdmf_grid(points, "Polyline", side[:, :2], f=[1, 2])
        mixed = np.column_stack([[4 if order == 1 else 36] * 8, cells]).ravel()
        yield "a.xdmf", xdmf(*pieces, collection="Spatial").encode()
        yield "a.xdmf", xdmf(xdmf_grid(points, "Mixed", mixed), marks).encode()


def mutated(content, random):
    for _ in range(random.integers(1, 3)):
        start, way = random.integers(len(content)), random.integers(8)
        end, new = start + random.integers(1, 9), b""
        if way < 4 and (words := list(re.finditer(rb"[-\w.]+", content))):
            start, end = words[random.integers(len(words))].span()
            new = random.choice(WORDS) if way else words[random.integers(len(words))][0]
        elif way < 6:
            end, new = start + 1, bytes([random.choice([0, 1, 2, 3, 5, 127, 255])])
        elif way == 6:
            new = content[start:end] * 2
        content = content[:start] + new + content[end:]
    return content


@pytest.mark.parametrize("rounds", [25, pytest.param(500, marks=pytest.mark.slow)])
def test_mutated_files(tmp_path, rounds):
    random, opened = np.random.default_rng(rounds), 0
    tracemalloc.start()
    try:
        for name, content in originals():
            read(tmp_path, content, name)
            for _ in range(rounds):
                with contextlib.suppress(fs.InputError):
                    read(tmp_path, mutated(content, random), name)
                    opened += 1
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert opened > rounds
