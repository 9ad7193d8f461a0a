"""A cache for results that take a collective call to build."""

from collections.abc import Callable


class Last[T]:
    """A cache of the most recent result.

    It holds a strong reference. A weak one could die at different times on different ranks, and
    then only some of them would enter the collective call that rebuilds the result.
    """

    def __init__(self) -> None:
        self._entry: tuple[object, T] | None = None

    def get(self, key: object, build: Callable[[], T]) -> T:
        """Look up a result, and call `build` if the key differs from the last one.

        Returns:
            The result for this key.
        """
        if self._entry is None or self._entry[0] != key:
            self._entry = None  # free the old result before the new one takes memory
            self._entry = (key, build())
        return self._entry[1]
