"""What every joint result has: the results of its experiments, by name."""

from collections.abc import Iterator

from statfem_dolfinx.errors import InputError


class _NoSuchExperiment(InputError, KeyError):
    """A name that no experiment has. It is a `KeyError` too, as from any mapping."""

    __str__ = InputError.__str__


class ByExperiment[R]:
    """A result that is indexed by the names of its experiments, and iterates over them."""

    experiments: dict[str, R]

    def __getitem__(self, name: str) -> R:
        if name not in self.experiments:
            raise _NoSuchExperiment(f"There is no experiment {name!r}, only {list(self)}.")
        return self.experiments[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.experiments)

    def __len__(self) -> int:
        return len(self.experiments)
