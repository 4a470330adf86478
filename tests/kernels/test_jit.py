import subprocess
import sys

CALLER = """
from biortho.kernels.jit import compiled
from callee import value

@compiled
def call():
    return value()

print(call(), sum(call.stats.cache_hits.values()))
"""
CALLEE = "from biortho.kernels.jit import compiled\n\n@compiled\ndef value():\n    return {}\n"


def test_the_cache_is_used_until_a_neighbouring_file_changes(tmp_path):
    def result_and_hits(value):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "caller.py"]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout.split()

    (tmp_path / "caller.py").write_text(CALLER)
    assert [result_and_hits(value) for value in (1, 1, 22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
