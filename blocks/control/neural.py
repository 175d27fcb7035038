"""A small neural network, to be trained by `tune`."""

from __future__ import annotations

import itertools
import os
from dataclasses import KW_ONLY, fields
from numbers import Integral
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, vector_shape
from loopwright.compose import Block, DiagramError, Input, Output, Signal, setting
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.stored import JsonFormat

FORMAT = JsonFormat("loopwright-network", 1, "network", "NeuralNetwork.save")
# Each weight becomes an operation of the compiled step, so this bounds the time to compile.
MAX_WEIGHTS = 100_000
# Bounds the work that a file can ask for.
MAX_LAYERS = 16


class NeuralNetwork(Block):
    """Layers of tanh units beside a linear path, with outputs that stay within their limits.

    z = (u − centre) / scale,   v = L z + c + V tanh(W z + b)
    y = lower + (upper − lower) · (1 + tanh v) / 2,   or v with no limits

    Parameters
    ----------
    inputs, outputs : int
        The sizes of `u` and `y`. One is a scalar.
    hidden : int or list of int
        The units in each hidden layer. 0 leaves the linear path alone.
    weights : array, optional
        L, c, each layer's W and b, and V, flattened by rows and joined. By default L, c, b and V
        are 0 and each W is drawn from `seed`, so `y` starts halfway between its limits.
    lower, upper : float or array, optional
        The limits of each output. Give both or neither.
    centre, scale : float or array
        The usual value of each input, and its usual spread.
    seed : int
        The seed of the first weights.
    period : float, optional
        The time for which `y` is held. By default it is continuous.

    Examples
    --------
    >>> network = NeuralNetwork(2, 1, hidden=4, lower=0.0, upper=10.0)
    >>> network.weights.size, float(network.output(np.array([1.0, 2.0])))
    (19, 5.0)
    """

    inputs: int
    outputs: int
    hidden: Any = setting(16)
    _: KW_ONLY
    weights: Numbers = None
    lower: Numbers = None
    upper: Numbers = None
    centre: Numbers = 0.0
    scale: Numbers = 1.0
    seed: int = 0
    period: float | None = None

    def __post_init__(self) -> None:
        checks.count(self, "inputs")
        checks.count(self, "outputs")
        checks.count(self, "seed", least=0, most=2**63)
        checks.period(self, optional=True)
        self._check_layers()
        if (self.lower is None) != (self.upper is None):
            checks.refuse(self, "give both lower and upper, or neither.")
        limits = () if self.lower is None else ("lower", "upper")
        for names, size in ((("centre", "scale"), self.inputs), (limits, self.outputs)):
            for name in names:
                checks.numbers(self, name)
                if np.shape(getattr(self, name)) not in ((), (size,)):
                    checks.refuse(self, f"{name} takes one number, or a list of {size}.")
        checks.limits(self)
        checks.positive(self, "scale")
        count = sum(rows * columns for rows, columns in self._shapes())
        if count > MAX_WEIGHTS:
            checks.refuse(self, f"it would have {count} weights, and {MAX_WEIGHTS} is the most.")
        if self.weights is None:
            checks.store(self, weights=self._first_weights())
        if np.shape(self.weights) != (count,):
            checks.refuse(self, f"weights takes a list of {count} numbers for these sizes.")
        checks.numbers(self, "weights")

    def _check_layers(self) -> None:
        layers = self.hidden if isinstance(self.hidden, list | tuple) else [self.hidden]
        if len(layers) > MAX_LAYERS or not all(
            isinstance(n, Integral) and int(n) >= 0 for n in layers
        ):
            checks.refuse(self, f"hidden takes a whole number, or a list of up to {MAX_LAYERS}.")
        checks.store(self, hidden=tuple(int(units) for units in layers if units))

    def _shapes(self) -> list[tuple[int, int]]:
        shapes = [(self.outputs, self.inputs), (self.outputs, 1)]
        for before, units in itertools.pairwise([self.inputs, *self.hidden]):
            shapes += [(units, before), (units, 1)]
        return shapes + [(self.outputs, units) for units in self.hidden[-1:]]

    def _first_weights(self) -> Array:
        random = np.random.default_rng(self.seed)
        parts = [np.zeros(shape) for shape in self._shapes()]
        for matrix in parts[2:-1:2]:
            matrix += random.normal(size=matrix.shape) / np.sqrt(matrix.shape[1])
        return np.concatenate([part.ravel() for part in parts])

    def declare(self) -> dict[str, Any]:
        shape = vector_shape(self.outputs)
        bounds = None if self.lower is None else (self.lower, self.upper)
        return {"u": Input(vector_shape(self.inputs)), "y": Output(shape, bounds=bounds)}

    def output(self, u: Signal) -> Signal:
        parts, first = [], 0
        for rows, columns in self._shapes():
            parts.append(self.weights[first : first + rows * columns].reshape(rows, columns))
            first += rows * columns
        units = z = (np.ravel(u) - self.centre) / self.scale
        v = parts[0] @ z + parts[1][:, 0]
        for matrix, bias in zip(parts[2:-1:2], parts[3::2], strict=True):
            units = np.tanh(matrix @ units + bias[:, 0])
        if self.hidden:
            v = v + parts[-1] @ units
        if self.lower is not None:
            # Rounding must not carry it past the limit.
            share = (1 + np.tanh(v)) / 2
            v = np.minimum(self.lower + (self.upper - self.lower) * share, self.upper)
        return v.reshape(vector_shape(self.outputs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network as JSON.

        Parameters
        ----------
        path : path
            The file.
        """
        FORMAT.write(path, {field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> NeuralNetwork:
        """Read a saved network. The file holds numbers only, and runs no code.

        Parameters
        ----------
        path : path
            A file that `save` wrote.
        """
        document = FORMAT.read(path)
        try:
            if document["weights"] is None:
                raise KeyError("weights")
            return cls(**{field.name: document[field.name] for field in fields(cls)})
        except (KeyError, DiagramError, OverflowError) as error:
            raise FORMAT.refusal(path, error) from None
