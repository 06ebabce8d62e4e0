"""Prints the table of docs/surfaces.md: a sphere's mesh against exact great-circle costs."""

import numpy as np

import bench_ot as bo
from bench_ot._bench.families.surfaces import sphere_mesh
from bench_ot._support.arrays import Floats

SIZE, WIDTH, WEIGHTS = 10_000, 0.1, [0.75, 0.25]
BLURS = 0.027, 0.04, 0.07, 0.15, 0.4
VERTICES, FACES = sphere_mesh(SIZE)
SURFACE = bo.Surface(VERTICES, FACES)


def bump(angle: float) -> Floats:
    centre = np.array([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle)])
    heights = np.exp((VERTICES @ centre - 1) / WIDTH**2)
    masses = heights * (heights > 1e-6) * SURFACE.areas
    return masses / masses.sum()


def great_circles(rows: Floats) -> Floats:
    return np.arccos((rows @ VERTICES.T).clip(-1, 1)) ** 2


def place_and_width(masses: Floats) -> tuple[Floats, float]:
    mean = masses @ VERTICES
    mean /= np.linalg.norm(mean)
    return mean, np.sqrt(masses @ great_circles(mean))


def row(blur: float) -> list[str]:
    eta, cells = 2 * blur**2, [f"{blur:g}", f"{blur / SURFACE.spacing:.1f}"]
    inputs = np.array([bump(0), bump(2)])
    rows = inputs.any(axis=0)
    matrix = great_circles(VERTICES[rows])
    for target in bump(0.3), bump(2):
        ours = bo.solve(bo.Transport(inputs[0], target, SURFACE, eta=eta))
        exact = bo.solve(bo.Transport(inputs[0, rows], target, matrix, eta=eta))
        errors = ours.transport_cost - exact.transport_cost, ours.objective - exact.objective
        cells += [f"{error / exact.transport_cost:+.1%}" for error in errors]
    (place, width), (exact_place, exact_width) = (
        place_and_width(bo.solve(bo.Barycenter(*given, eta=eta, weights=WEIGHTS)).barycenter)
        for given in ((inputs, SURFACE), (inputs[:, rows], matrix))
    )
    return [*cells, f"{np.linalg.norm(place - exact_place):.4f}", f"{width / exact_width - 1:+.1%}"]


if __name__ == "__main__":
    for blur in BLURS:
        print(f"| {' | '.join(row(blur))} |", flush=True)
