"""The cost of `--surface` or `--graph`, and the inputs' masses in the order of its points."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench_ot._geometry.graphs.graph import Graph
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._io import readers, sparse_matrices
from bench_ot._io.ground_costs import Labels, MeasuresAndCost
from bench_ot._io.input_array import InputArray, Names
from bench_ot._io.meshes import edge_lists, neuro, polygons
from bench_ot._io.meshes.edge_lists import EdgeList, key_of
from bench_ot._io.readers import Reading
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.files import PathLike, suffix_of
from bench_ot._support.pairs import Pairs

Key = int | str
BY_INDEX = "add --by-index to take the masses in the order in which they stand"


@dataclass(frozen=True)
class MeshOptions:
    surface: PathLike | None = None
    graph: PathLike | None = None
    directed: bool | None = None
    length_column: str | None = None
    first_index: int | None = None  # the number of the first node or vertex

    def __post_init__(self) -> None:
        if self.surface and self.graph:
            raise ValueError("give either --surface or --graph, not both")
        if not self.graph and (self.directed is not None or self.length_column is not None):
            raise ValueError("--directed and --length-column go with --graph")
        if self.first_index is not None and not self:
            raise ValueError("--first-index goes with --graph or --surface")

    @property
    def path(self) -> PathLike | None:
        return self.surface or self.graph

    @property
    def flag(self) -> str:
        return "--surface" if self.surface else "--graph"

    def __bool__(self) -> bool:
        return self.path is not None


def _names(array: InputArray) -> Names:
    """The names of an input's nodes, even if it has mass at only one."""
    shape = array.values.shape
    if not array.names or max(shape) < array.values.size:
        return ()
    return array.names[int(np.argmax(shape))]


def _first_number(numbers: Sequence[int], count: int, given: int | None, owner: object) -> int:
    """Finds whether `count` points are numbered from 0 or from 1."""
    low, high = min(numbers), max(numbers)
    fitting = [first for first in (0, 1) if first <= low and high < first + count]
    if not (fitting := [first for first in fitting if given in (None, first)]):
        start = "" if given is None else f", counted from {given}"
        raise ValueError(
            f"{owner}: its numbers run from {low} to {high}, and there are {count} points{start}"
        )
    if len(fitting) > 1:
        raise ValueError(
            f"{owner}: its numbers run from {low} to {high}, so the {count} points could be "
            "counted from 0 or from 1; say which with --first-index"
        )
    return fitting[0]


def _masses(array: InputArray, places: dict[Key, int], count: int, owner: object) -> Floats:
    """An input with names has no mass at the points that it leaves out."""
    if not (names := _names(array)):
        has_columns = bool(array.names) and min(array.values.shape) > 1 < array.values.ndim
        if array.values.size != count or has_columns:
            advice = (
                "; add --index if its first column names them, or --columns if each is an input"
            )
            raise ValueError(
                f"{array.name}: it has {array.size} masses, and {owner} has {count} points"
                + advice * has_columns
            )
        return array.values.ravel()
    masses, seen = np.zeros(count), set[Key]()
    for name, mass in zip(names, array.values.ravel(), strict=True):
        if (key := key_of(name)) in seen:
            raise ValueError(f"{array.name}: it names {name[:40]!r} twice")
        if key not in places:
            raise ValueError(
                f"{array.name}: it names {name[:40]!r}, which {owner} lacks; mend the name, or "
                f"{BY_INDEX}"
            )
        seen.add(key)
        masses[places[key]] = mass
    return masses


def _numbered(arrays: Sequence[InputArray], count: int, options: MeshOptions) -> list[Floats]:
    """The masses on points that have only their order, and which inputs may name by number."""
    keys = [key_of(name) for array in arrays for name in _names(array)]
    numbers, first = [key for key in keys if isinstance(key, int)], 0
    if numbers:
        owner = next(array.name for array in arrays if _names(array))
        first = _first_number(numbers, count, options.first_index, owner)
    places: dict[Key, int] = {number: number - first for number in numbers}
    return [_masses(array, places, count, options.path) for array in arrays]


def _nodes(
    edges: EdgeList, arrays: Sequence[InputArray], options: MeshOptions, reading: Reading
) -> Names:
    """Returns the names of all the nodes, in the order of the problem's points."""
    keys = list(map(key_of, edges.nodes))
    numbers = [key for key in keys if isinstance(key, int)]
    is_numbered = len(numbers) == len(keys)
    if (plain := next((array for array in arrays if not _names(array)), None)) is None:
        if set(map(key_of, own := _names(arrays[0]))) == set(keys):
            return tuple({key_of(name): name for name in own}.values())
        return tuple(map(str, sorted(numbers))) if is_numbered else edges.nodes
    if not is_numbered:
        if reading.by_index:
            return edges.nodes
        word = next(n for n, key in enumerate(keys) if isinstance(key, str))
        raise ValueError(
            f"{plain.name}: its masses have no names, and {options.graph} names its nodes, as "
            f"{edges.nodes[word][:40]!r} on line {edges.line_of(word)}; label each mass with its "
            "node, or add --by-index if they are in the order in which the nodes first occur"
        )
    # A table of several columns has no mass for a node without edges; it is a mistake instead.
    count = plain.values.size if max(plain.values.shape) == plain.values.size else len(numbers)
    if max(numbers) > count or (min(numbers) == 0 and max(numbers) == count):
        raise ValueError(
            f"{plain.name}: it has {plain.size} masses, and the nodes of {options.graph} run from "
            f"{min(numbers)} to {max(numbers)}; give a mass for each number, or label each mass "
            "with its node"
        )
    first = _first_number(numbers, count, options.first_index, options.graph)
    if lonely := count - len(numbers):
        warnings.warn(f"{options.graph}: {lonely} of the {count} nodes have no edge", stacklevel=2)
    return tuple(map(str, range(first, first + count)))


def _refuse_two_lengths(edges: EdgeList) -> None:
    """Raises if the list reads like a directed one: an edge has another length on its way back."""
    order = np.argsort(edges.lengths, kind="stable")
    arcs = Pairs(edges.ends[order, 0], edges.ends[order, 1], edges.lengths[order])
    firsts = np.unique(arcs.keys(), return_index=True)[1]
    shortest = arcs.where(firsts)
    back = shortest.at(shortest.columns, shortest.rows, np.nan)
    if (differs := np.abs(back - shortest.values) > 1e-6 * back).any():
        raise ValueError(
            f"line {edges.lines[order[firsts[differs.argmax()]]]}: this edge has another "
            "length the other way; add --directed, or --no-directed to take the shorter"
        )


def _of_edge_list(
    arrays: Sequence[InputArray], options: MeshOptions, reading: Reading, power: float
) -> MeasuresAndCost:
    path = Path(options.graph or "")
    with readers.naming(path):
        edges = edge_lists.read(path, reading.layout, options.length_column)
        if options.directed is None:
            _refuse_two_lengths(edges)
    nodes = _nodes(edges, arrays, options, reading)
    places = {key_of(name): place for place, name in enumerate(nodes)}
    measures = [_masses(array, places, len(nodes), path) for array in arrays]
    ends: Indices = np.array([places[key_of(name)] for name in edges.nodes])[edges.ends]
    from scipy import sparse

    lengths = sparse.coo_array((edges.lengths, tuple(ends.T)), shape=(len(nodes),) * 2)
    with readers.naming(path):
        graph = Graph(lengths, power, directed=bool(options.directed))
    is_named = not isinstance(key_of(nodes[0]), int) or any(map(_names, arrays))
    return MeasuresAndCost(measures, graph, Labels(nodes, (nodes,)) if is_named else Labels())


def _surface(path: Path) -> tuple[Surface, str | None]:
    with readers.naming(path):
        if suffix_of(path) in polygons.SUFFIXES:
            return Surface(*polygons.read_surface(path)), None
        if not neuro.holds_surface(path):
            raise ValueError("it is no mesh; use OBJ, PLY, OFF, STL, GIFTI or a FreeSurfer surface")
        vertices, faces, structure = neuro.read_surface(path)
        return Surface(vertices, faces), structure


def read(
    arrays: Sequence[InputArray], options: MeshOptions, reading: Reading, power: float
) -> MeasuresAndCost:
    path = Path(options.path or "")
    if not path.is_file():
        raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    if options.surface:
        surface, structure = _surface(path)
        measures = _numbered(arrays, len(surface.vertices), options)
        built = MeasuresAndCost(measures, surface, Labels(structure=structure))
    elif sparse_matrices.holds_one(path):
        lengths = sparse_matrices.read(path)
        with readers.naming(path):
            graph = Graph(lengths, power, directed=options.directed)
        built = MeasuresAndCost(_numbered(arrays, lengths.shape[0], options), graph, Labels())
    else:
        built = _of_edge_list(arrays, options, reading, power)
    for array, masses in zip(arrays, built.measures, strict=True):
        if not (reading.allows_blanks or masses.any()):
            raise ValueError(f"{array.name}: it is empty: all its masses are zero")
    return built
