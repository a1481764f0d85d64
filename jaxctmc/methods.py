"""The settings of methods. Wherever `method=` takes a name, it takes one of these too.

Each class lives with its method, and the registry says where.
"""

from typing import Any

from jaxctmc.tasks.registry import REGISTRY as _REGISTRY

_HOMES = {name: entry for entry in _REGISTRY for name in entry.settings}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_HOMES[name].load(), name)


def __dir__() -> list[str]:
    return __all__
