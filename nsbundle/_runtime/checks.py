"""chex checks the arrays that enter the solver. This gives its findings the user's words."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def refusing(kind: type[Exception], message: str) -> Iterator[None]:
    """Raise a failed assertion of chex as an error of this `kind`, with chex's own as its cause."""
    try:
        yield
    except AssertionError as error:
        raise kind(message) from error
