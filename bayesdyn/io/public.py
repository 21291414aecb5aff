"""Classes by their public names, which are all that a stored file may refer to.

A name is looked up in the package's own list of exports, never imported as a path, so a file
stays valid when code moves and can reach nothing but those exports.
"""

from collections.abc import Iterator

import bayesdyn


def method_names() -> list[str]:
    """List the exported methods, without importing them."""
    return " ".join(bayesdyn._METHODS.values()).split()


def public_class(name: str) -> type | None:
    """Return the exported class of this name, if there is one."""
    found = getattr(bayesdyn, name) if name in bayesdyn.__all__ else None
    return found if isinstance(found, type) else None


def is_public(kind: type) -> bool:
    """Tell whether a class is the one exported under its name, not a user's of the same name."""
    return public_class(kind.__name__) is kind


def declared_kinds(*bases: type) -> Iterator[type]:
    """Yield the exported classes of model parts that derive from one of `bases`."""
    for name in " ".join(bayesdyn._DECLARATIONS.values()).split():
        kind = public_class(name)
        if kind is not None and issubclass(kind, bases):
            yield kind
