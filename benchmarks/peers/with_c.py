"""Hand-written C: gcc -O2, or vectorised for this processor with glibc's vector tanh."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import workloads as w


def _library(vectorised: bool, lanes: int = 1) -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffast-math"] if vectorised else ["-O2"]
    flags += ["-fPIC", f"-DLANES={lanes if vectorised else 1}", f"-DLAGS={w.LAGS}"]
    source = Path(__file__).with_name("loops.c")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["gcc", *flags, "-c", source, "-o", "loops.o"], cwd=folder, check=True)
        subprocess.run(
            ["gcc", "-shared", "loops.o", "-o", "loops.so", "-lm"], cwd=folder, check=True
        )
        return ctypes.CDLL(f"{folder}/loops.so")


def _members(library: ctypes.CDLL, starts: np.ndarray, steps: int, every: int) -> np.ndarray:
    out = np.empty((len(starts), steps // every + 1, 4))
    arrays = (array.ctypes for array in (w.GAIN, w.REFERENCE, starts))
    library.mfd(*arrays, len(starts), steps, every, ctypes.c_double(w.MFD_DT), out.ctypes)
    return out


def mfd(steps: int, vectorised: bool) -> w.Run:
    library = _library(vectorised)
    return lambda: _members(library, w.START[None], steps, 1)[0]


def batch(steps: int, vectorised: bool) -> w.Run:
    library = _library(vectorised, lanes=16)
    return lambda: _members(library, w.BATCH_STARTS, steps, w.EVERY)


def chain(steps: int, vectorised: bool) -> w.Run:
    library = _library(vectorised)

    def run() -> np.ndarray:
        out = np.empty((steps + 1, w.LAGS))
        library.chain(steps, ctypes.c_double(w.CHAIN_DT), out.ctypes)
        return out

    return run
