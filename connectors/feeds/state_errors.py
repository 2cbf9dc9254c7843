"""A state folder that cannot be written, as one plain error."""

from collections.abc import Iterator
from contextlib import contextmanager

from stalewatch.core.errors import StalewatchError


def cannot(action: str, error: OSError, fix: str = "put that right") -> StalewatchError:
    return StalewatchError(
        f"cannot {action}: {error.strerror}; {fix}, then run the same command to resume"
    )


@contextmanager
def state_errors(action: str, fix: str = "put that right") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot(action, error, fix) from error
