import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROGRAM = """
import sys, importlib.metadata
import loopwright
assert "numpy" not in sys.modules
assert loopwright.__version__ == importlib.metadata.version("loopwright")
from loopwright import PID, Diagram, blocks, compose, verify
assert (PID, Diagram, verify) == (blocks.PID, compose.Diagram, compose.verify)
assert not set(blocks.__all__) & set(compose.__all__)
assert "simulate" in dir(loopwright) and not hasattr(loopwright, "simulat")
"""


def test_the_commonest_names_import_lazily_from_the_top():
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, check=True)
