"""Describes the family or the files that a problem came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from bench_ot._io.input_array import InputArray
from bench_ot._io.inputs import Request
from bench_ot._support.files import PathLike

MOST_NAMES = 12


def _short(paths: Sequence[str]) -> list[str]:
    """Drops the folders from the paths, unless two names would then be equal."""
    names = [PurePath(path).name for path in paths]
    return names if len(set(names)) == len(names) else list(paths)


@dataclass(frozen=True)
class Origin:
    description: str = ""
    names: Sequence[str] = ()  # of its files, or of the inputs that they hold
    shapes: Sequence[tuple[int, ...]] = ()

    @classmethod
    def of_family(cls, family: str) -> "Origin":
        return cls(f"The family {family}.")

    @classmethod
    def of_files(
        cls, paths: Sequence[str], shapes: Sequence[tuple[int, ...]] = (), more: str = ""
    ) -> "Origin":
        names = _short(paths)
        rest = f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)
        return cls(f"From {', '.join(names[:MOST_NAMES])}{rest}{more}.", names, shapes)

    @staticmethod
    def beside(others: Mapping[str, PathLike | None]) -> str:
        """Names the files that are no inputs, by what they hold."""
        return "".join(
            f", with the {x} in {PurePath(path).name}" for x, path in others.items() if path
        )

    @classmethod
    def of_request(cls, request: Request, items: Sequence[InputArray]) -> "Origin":
        others = {"cost": request.cost, "support": request.support}
        more = cls.beside(others | {"mesh": request.mesh.surface, "graph": request.mesh.graph})
        return cls.of_files([x.name for x in items], [x.values.shape for x in items], more)
