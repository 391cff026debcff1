"""Warnings as notices, which a subject's record keeps."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchbci.errors import InputError
from torchbci.stopping import raise_if_fatal

# These concern a library's developers, and say nothing about a result.
_NOT_FOR_USERS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The texts of the block's warnings to the user, once it has ended."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield said
    said += dict.fromkeys(
        str(each.message) for each in caught if not issubclass(each.category, _NOT_FOR_USERS)
    )


@contextmanager
def or_notice(lacking: str) -> Iterator[None]:
    """A question that these trials cannot answer must not cost the subject its scores."""
    try:
        yield
    except InputError as error:
        raise_if_fatal(error)
        warnings.warn(f"{lacking}: {error}", stacklevel=2)
