"""A cached function must not outlive what was compiled into it."""

import subprocess
import sys

import pytest

COMPILED = (
    "from cv2x_env.core.compiling import numeric_jit\n{}\n@numeric_jit\ndef {}(): return {}\n"
)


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
