"""The public cost between the vertices of a triangle mesh."""

from numpy.typing import ArrayLike

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.surfaces.geometries import HeatSurface, OnMesh, SmallSurface
from bench_ot._geometry.surfaces.kernel_cache import KernelCache
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.host import ignoring_float_errors

MOST_SMALL = 2048  # up to so many vertices, the matrix is about as small as the heat kernel


class Surface(Cost, geometry=OnMesh):
    """The squared geodesic distance between the vertices of a triangle mesh, for a positive eta.

    Beyond 2,048 vertices no matrix is stored, and the mesh's heat kernel stands for
    ``exp(-d**2 / eta)``. docs/surfaces.md says how close that is.

    Parameters
    ----------
    vertices : array_like
        The coordinates of the vertices, (n, 3), or (n, 2) for a flat region.
    faces : array_like
        The numbers of each triangle's three vertices, counted from 0, (f, 3). The mesh may have
        borders, repeated or zero-area faces, and edges at which more than two faces meet.

    Raises
    ------
    ValueError
        For malformed arrays, a vertex that is in no face, or separate components.

    Examples
    --------
    On a sheet that is folded at a right angle, opposite corners are 2 and 1 apart along its sides.

    >>> vertices = [[0, 0, 1], [0, 1, 1], [0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]
    >>> sheet = bo.Surface(vertices, [[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]])
    >>> sheet.block(0, 1).round(6)
    array([[0., 1., 1., 2., 4., 5.]])
    """

    _inner: OnMesh

    @ignoring_float_errors
    def __init__(self, vertices: ArrayLike, faces: ArrayLike) -> None:
        mesh = Mesh(vertices, faces)
        if len(mesh.vertices) <= MOST_SMALL:
            super().__init__(SmallSurface(mesh))
        else:
            points = Selection(mesh.size, mesh.places)
            super().__init__(HeatSurface(KernelCache(mesh), points, points))

    @property
    def vertices(self) -> Floats:
        """The coordinates of the vertices, as they were given."""
        return self._inner.mesh.vertices

    @property
    def faces(self) -> Indices:
        """The vertex numbers of each triangle, as they were given, (f, 3)."""
        return self._inner.mesh.faces

    @property
    def areas(self) -> Floats:
        """Each vertex's share of the area, (n,). A density times these gives masses."""
        return self._inner.mesh.given_areas

    @property
    def spacing(self) -> float:
        """The typical length of an edge: the root mean square, with faces weighted by area."""
        return self._inner.mesh.spacing
