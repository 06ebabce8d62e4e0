"""Reads OBJ, PLY, OFF and STL meshes with trimesh, in the file's order of vertices. Writes PLY."""

import io
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from bench_ot._io import delimited
from bench_ot._io.damage import refused_as
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.files import suffix_of

SUFFIXES = (".obj", ".ply", ".off", ".stl")
VALUE_NAMES = (
    "mass",
    "quality",
    "scalar",
    "value",
)  # of a PLY file's vertices; MeshLab's is second
KEEP_ORDER = {
    "process": False,
    "maintain_order": True,
    "fix_texture": False,
    "skip_materials": True,
}
FACE_COUNT = re.compile(rb"(?:\nelement face|OFF\s+(?:#.*\n\s*)*\d+)[ \t]+(\d+)")
OBJ_LINE = re.compile(r"^[ \t]*([vf])[ \t]+([^#\n]*)", re.MULTILINE)


def library() -> Any:
    try:
        import trimesh
    except ImportError:
        raise ValueError("OBJ, PLY, OFF and STL files need trimesh: pip install trimesh") from None
    return trimesh


def _bare_obj(text: str) -> str:
    """Keeps only the vertices and the faces. Given textures or materials, trimesh splits the mesh.

    It also counts a negative index from the last vertex of all, and not from the last so far.
    """
    vertices, faces = list[str](), list[str]()
    for kind, rest in OBJ_LINE.findall(text.replace("\\\n", " ")):
        if kind == "v":
            if len(cells := rest.split()) < 3:
                raise ValueError(f"the vertex {rest[:40]!r} has fewer than three coordinates")
            vertices.append("v {!r} {!r} {!r}\n".format(*map(float, cells[:3])))
            continue
        ends = [int(corner.partition("/")[0]) for corner in rest.split()]
        ends = [end + len(vertices) + 1 if end < 0 else end for end in ends]
        if len(ends) < 3 or min(ends) < 1:
            raise ValueError(f"the face {rest[:40]!r} needs three vertices, counted from 1")
        faces.append(f"f {' '.join(map(str, ends))}\n")
    return "".join(vertices + faces)


def _loaded(path: Path) -> Any:
    trimesh, kind, content = library(), suffix_of(path)[1:], path.read_bytes()
    complaint = f"it is damaged, or not in the {kind.upper()} format"
    if kind in ("obj", "off") or b"format ascii" in content[:200] or b"endsolid" in content[-200:]:
        content = delimited.decode(content).encode()
    with refused_as(complaint, is_foreign=True):
        content = _bare_obj(content.decode()).encode() if kind == "obj" else content
        mesh = trimesh.load(io.BytesIO(content), kind, **KEEP_ORDER)
    declared = FACE_COUNT.search(content[:4096])
    if declared and len(getattr(mesh, "faces", ())) < int(declared[1]):  # trimesh does not mind
        raise ValueError(f"it is cut short: its header promises {int(declared[1])} faces")
    return mesh


def read_surface(path: Path) -> tuple[Floats, Indices]:
    mesh = _loaded(path)
    if isinstance(mesh, library().Scene):  # an STL file of several solids
        mesh = mesh.to_mesh()
    if not len(faces := getattr(mesh, "faces", ())):
        raise ValueError("it holds no faces")
    vertices, faces = np.array(mesh.vertices), np.array(faces)
    if suffix_of(path) != ".stl":
        return vertices, faces
    _, firsts, places = np.unique(vertices + 0.0, axis=0, return_index=True, return_inverse=True)
    warnings.warn(
        "STL has no list of vertices, so equal corners are numbered as they first occur",
        stacklevel=2,
    )
    return vertices[np.sort(firsts)], firsts.argsort().argsort()[places.ravel()][faces]


def read_values(path: Path) -> list[Floats]:
    """Returns the masses that a PLY file gives its vertices."""
    vertex = _loaded(path).metadata.get("_ply_raw", {}).get("vertex", {})
    for name in VALUE_NAMES:
        if name in vertex.get("properties", ()):
            return [np.ravel(vertex["data"][name]).astype(np.float64)]
    raise ValueError(
        f"its vertices have no masses, as a property named {', '.join(VALUE_NAMES)}; "
        "give a mesh as --surface"
    )


def write_ply(file: IO[bytes], vertices: Floats, faces: Indices, masses: Floats, rgb: Any) -> None:
    mesh = library().Trimesh(
        vertices, faces, vertex_colors=rgb, vertex_attributes={"mass": masses}, process=False
    )
    file.write(mesh.export(file_type="ply", vertex_normal=False))
