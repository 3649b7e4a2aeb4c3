"""One declaration gives an option its keyword, flag, check and help."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest
from support import rod

import fem_sdre as fs
from fem_sdre.cli.arguments import parser
from fem_sdre.control import catalogue
from fem_sdre.control.law import Feedback
from fem_sdre.support.checks import weight_matrix, whole
from fem_sdre.support.options import Options, option, takes


def test_a_declaration_reaches_the_signature_the_docstring_and_the_check():
    @dataclass(frozen=True, kw_only=True)
    class Walk(Options):
        strides: int = option(3, "how far to go", whole)

    @takes(Walk)
    def walk(start, **options):
        """Walks."""
        return start + Walk(**options).strides

    assert str(inspect.signature(walk)) == "(start, *, strides: int = 3)"
    assert "strides: how far to go. Default: 3." in walk.__doc__
    assert (walk(1), walk(1, strides=5)) == (4, 6)
    with pytest.raises(fs.InputError, match="strides must be a whole number"):
        walk(1, strides=0)


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="sensor_nose"):
        fs.run(rod(), sensor_nose=1)


def test_a_new_law_is_one_class_and_one_line(monkeypatch):
    class Constant:
        seconds, failure = 0.0, None

        def __init__(self, config, system):
            self.system = system

        def feedback(self, x, mu, now):
            return Feedback(np.array([-0.25]))

        def close(self):
            pass

    monkeypatch.setitem(catalogue.LAWS, "constant", catalogue.Entry(Constant, told=True))
    assert parser().parse_args(["run", "p.py", "--controller", "constant"]).controller == "constant"
    assert (fs.run(rod(t_end=0.1), controller="constant").inputs == -0.25).all()


def test_inputs_in_very_different_units_have_a_valid_weight():
    assert weight_matrix("R", [1e-12, 1e12], 2).diagonal().tolist() == [1e-12, 1e12]
    with pytest.raises(fs.InputError, match="positive definite"):
        weight_matrix("R", [[1e-12, 1], [1, 1e12]], 2)
