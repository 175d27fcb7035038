"""A learned feedback with its value function, and its file format."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks.adp.bases import Basis, Features, Polynomial, Radial, products
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.report import LearningReport, report_rows
from loopwright.compose import Signal, setting
from loopwright.compose.errors import suggest
from loopwright.compose.support.notebook import html_table
from loopwright.compose.support.stored import JsonFormat

FORMAT = JsonFormat(
    "loopwright-policy", 1, "policy", "`loopwright learn` or Policy.save", max_bytes=20_000_000
)
BASES: dict[str, Any] = {"polynomial": Polynomial, "radial": Radial}
ROLES = ("critic", "actor", "reference")
ARRAYS = ("critic_weights", "actor_weights", "bound", "reference_range")


def saturate(demanded: Signal, bound: Signal | None) -> Signal:
    """The paper's bounded policy, λ tanh(· / λ)."""
    return demanded if bound is None else bound * np.tanh(demanded / bound)


@dataclass(frozen=True, eq=False)
class Policy:
    """Call it with a state, or with an error and a reference, to get the feedback.

    A policy comes from `learn`, `policy_iteration` or `Policy.load`.

    Parameters
    ----------
    features : Features
        The bases.
    states : int
        The size of the state.
    critic_weights, actor_weights : ndarray
        In the data's own units. `actor_weights` has a column for each input.
    bound : ndarray, optional
        The limit of each input's feedback.
    reference_range : ndarray, optional
        The lowest and highest references of the data. One outside counts as the nearest inside.
    report : LearningReport, optional
        How it was learned. A file does not keep this.
    """

    features: Features
    states: int
    critic_weights: Any
    actor_weights: Any
    _: KW_ONLY
    bound: Any = None
    reference_range: Any = None
    report: LearningReport | None = setting(None, repr=False)

    suffix: ClassVar[str] = ".json"

    def __post_init__(self) -> None:
        for name in ARRAYS:
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name), dtype=float)
                if not np.isfinite(array).all():
                    raise LearningError(f"{name} must hold finite numbers.")
                object.__setattr__(self, name, array)
        if self.reference_range is not None and self.reference_range.shape[:-1] != (2,):
            raise LearningError("reference_range must have two rows: lowest and highest.")
        if self.reference_range is not None and (np.diff(self.reference_range, axis=0) < 0).any():
            raise LearningError("reference_range must have the lowest values in its first row.")
        if self.actor_weights.ndim != 2:
            raise LearningError("actor_weights must have a row per term and a column per input.")
        if self.bound is not None and (
            self.bound.shape not in ((), (self.inputs,)) or (self.bound <= 0).any()
        ):
            raise LearningError("bound must be a positive number, or one for each input.")

    @property
    def inputs(self) -> int:
        """How many inputs of the plant the policy drives."""
        return int(self.actor_weights.shape[1])

    @property
    def references(self) -> int:
        """How many values of the reference the policy reads: 0 if it needs none."""
        return 0 if self.reference_range is None else int(self.reference_range.shape[1])

    def __call__(self, x: Signal, reference: Signal = None, *, weights: Signal = None) -> Signal:
        """The feedback, of shape (..., inputs).

        Parameters
        ----------
        x : array_like
            States or errors, (..., states).
        reference : array_like, optional
            For a policy that tracks.
        weights : ndarray, optional
            Stand in for the actor's own.
        """
        terms = self._scheduled(self.features.of_actor(_rows(x, self.states, "state")), reference)
        return saturate(terms @ (self.actor_weights if weights is None else weights), self.bound)

    def value(self, x: Signal, reference: Signal = None, *, weights: Signal = None) -> Signal:
        """The cost to go, of shape (...).

        Parameters
        ----------
        x : array_like
            States or errors, (..., states).
        reference : array_like, optional
            For a policy that tracks.
        weights : ndarray, optional
            Stand in for the critic's own.
        """
        terms = self._scheduled(self.features.of_critic(_rows(x, self.states, "state")), reference)
        return terms @ (self.critic_weights if weights is None else weights)

    def _repr_html_(self) -> str:
        rows: list[tuple[str, object]] = [("states", self.states), ("inputs", self.inputs)]
        rows += [(role, _name(b)) for role in ROLES if (b := getattr(self.features, role))]
        if self.bound is not None:
            rows.append(("bound", np.array2string(self.bound, precision=4, threshold=8)))
        rows += [
            (f"{role} weights", np.array2string(weights.T.squeeze(), precision=4, threshold=24))
            for role, weights in (("critic", self.critic_weights), ("actor", self.actor_weights))
        ]
        rows += report_rows(self.report) if self.report else []
        return html_table("Policy", ("figure", "value"), rows)

    def _scheduled(self, terms: Signal, reference: Signal) -> Signal:
        if not self.references:
            return terms
        if reference is None:
            raise LearningError("this policy tracks a reference: call policy(error, reference).")
        low, high = self.reference_range
        known = np.clip(_rows(reference, self.references, "reference"), low, high)
        return products(terms, self.features.of_reference(known))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. A basis of your own is only noted: give it again to `load`.

        Parameters
        ----------
        path : path-like
            The file.
        """
        document = {
            "states": self.states,
            "anchored": self.features.anchored,
            **{role: _describe(getattr(self.features, role)) for role in ROLES},
            **{name: getattr(self, name) for name in ARRAYS},
        }
        FORMAT.write(path, document)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        critic: Basis | None = None,
        actor: Basis | None = None,
        reference: Basis | None = None,
    ) -> Policy:
        """Read a saved policy. The file holds numbers and names only, and runs no code.

        Parameters
        ----------
        path : path-like
            The file.
        critic, actor, reference : callable, optional
            The bases of your own that the policy was learned with.
        """
        document = FORMAT.read(path)
        own = dict(zip(ROLES, (critic, actor, reference), strict=True))
        try:
            bases = {role: _build(document[role], role, own[role]) for role in ROLES}
            if not isinstance(document["states"], int) or not 0 < document["states"] < 10_000:
                raise LearningError("states must be a positive whole number.")
            if document["anchored"] not in (True, False):
                raise LearningError("anchored must be true or false, without quotes.")
            policy = cls(
                Features(**bases, anchored=bool(document["anchored"])),
                document["states"],
                **{name: document[name] for name in ARRAYS},
            )
            _check_sizes(policy)
        except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
            raise FORMAT.refusal(path, error) from None
        return policy


def _rows(values: Signal, size: int, name: str) -> Signal:
    rows = np.asanyarray(values)
    if size == 1 and rows.shape[-1:] != (1,):
        return rows[..., None]
    if rows.shape[-1:] != (size,):
        raise LearningError(
            f"the policy takes a {name} of {size} values, not one of shape {rows.shape}. "
            "Use a policy that was learned for this plant."
        )
    return rows


def _check_sizes(policy: Policy) -> None:
    zero, reference = np.zeros(policy.states), np.zeros(policy.references)
    features = policy.features
    count = features.of_reference(reference).size
    expected = features.of_critic(zero).size * count, features.of_actor(zero).size * count
    if (policy.critic_weights.shape, len(policy.actor_weights)) != (expected[:1], expected[1]):
        raise LearningError(
            f"its bases need {expected[0]} critic weights and {expected[1]} rows of actor weights."
        )


def _name(basis: Basis | None) -> str:
    if isinstance(basis, Polynomial):
        name = f"Polynomial({basis.degree})"
        return name if basis.projection is None else f"{name} of a projection"
    return str(getattr(basis, "__name__", type(basis).__name__))


def _describe(basis: Any) -> dict[str, Any] | None:
    for name, kind in BASES.items():
        if type(basis) is kind:
            return {"type": name, **asdict(basis)}
    return None if basis is None else {"type": "own"}


def _build(description: Any, role: str, own: Basis | None) -> Any:
    if description is None:
        return None
    fields = dict(description)
    kind = fields.pop("type")
    if kind in BASES:
        return BASES[kind](**fields)
    if kind != "own":
        choices = suggest(kind, [*BASES, "own"])
        raise LearningError(f"its {role} basis has the unknown type {kind!r}. {choices}")
    if own is None:
        raise LearningError(f"its {role} basis is not built in. Pass it: load(path, {role}=...).")
    return own
