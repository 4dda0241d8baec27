"""A cached function must not outlive what was compiled into it."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.types.functions import BaseFunction

from cv2x_env.core.jit import helper, kernel

COMPILED = (
    "from cv2x_env.core.compiling import numeric_jit\n{}\n@numeric_jit\ndef {}(): return {}\n"
)


@helper
def halved(value):
    return value / 2


def test_a_helper_is_compiled_into_its_kernel_alone_and_numba_is_left_as_it_was():
    def halve_all(values):
        for index in range(len(values)):
            values[index] = halved(values[index])

    def mistyped(values):
        return halved("text")

    resolve, values = BaseFunction.get_call_type, np.arange(3.0)
    with pytest.raises(numba.TypingError):
        kernel(mistyped)(values)
    assert BaseFunction.get_call_type is resolve
    assert numba.njit(lambda value: halved(value))(5.0) == 2.5
    (compiled,) = halved.overloads.values()
    assert not compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    kernel(halve_all)(values)
    assert values.tolist() == [0, 0.5, 1]


@pytest.mark.integration
def test_an_edit_to_an_imported_constant_or_function_is_noticed(tmp_path):
    (tmp_path / "outer.py").write_text(
        COMPILED.format("from inner import inner\nfrom far import FAR", "outer", "inner() + FAR")
    )
    program = "from outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"

    def run(far, deep, factor):
        (tmp_path / "far.py").write_text(f"FAR = {far}")
        (tmp_path / "deep.py").write_text(f"DEEP = {deep}")
        inner = COMPILED.format("from deep import DEEP", "inner", f"{factor} * DEEP")
        (tmp_path / "inner.py").write_text(inner)
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(1, 10, 1), run(1, 10, 1)] == [["11", "0"], ["11", "1"]]
    assert [run(2, 10, 1), run(2, 20, 1), run(2, 20, 3)] == [["12", "0"], ["22", "0"], ["62", "0"]]
