"""Control loops from typed blocks.

The names of `loopwright.compose` and `loopwright.blocks` also import from here, as does `verify`.
Each is loaded when it is first used.
"""

from __future__ import annotations

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopwright.blocks import *  # noqa: F403
    from loopwright.compose import *  # noqa: F403
    from loopwright.compose import verify as verify

    __version__: str

# In a checkout this folder hides an installed copy, which holds the subpackages.
__path__ = pkgutil.extend_path(__path__, __name__)  # noqa: F405

_HOMES = ("compose", "blocks")
_MODULES = {name: name for name in (*_HOMES, "systems")} | {"verify": "compose.verify"}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    if name == "__all__":
        return [*(own for home in _HOMES for own in _module(home).__all__), "verify"]
    if name in _MODULES:
        return _module(_MODULES[name])
    for home in () if name.startswith("_") else _HOMES:
        if name in _module(home).__all__:
            return getattr(_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *_MODULES, "__version__"})


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")
