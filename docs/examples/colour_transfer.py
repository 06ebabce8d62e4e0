"""Gives one photograph the colours of another: `python colour_transfer.py OUT.jpg`.

The photographs ship with scikit-image: NASA's (public domain) and Rachel Michetti's (CC0).
"""

import sys

import numpy as np
from PIL import Image
from skimage import data

import bench_ot as bo


def transfer(source, palette):
    # Every pixel is a point. The plan between the two has 60 billion entries, and is never built.
    colours = bo.PointCloud(source.reshape(-1, 3), palette.reshape(-1, 3))
    result = bo.solve(bo.Transport(None, None, colours, eta=2e-3 * 255**2), tol=1e-4)
    return result.barycentric_map().round().astype(np.uint8).reshape(source.shape)


if __name__ == "__main__":
    source, palette = data.astronaut(), data.coffee()
    pictures = source[:400], palette, transfer(source, palette)[:400]
    Image.fromarray(np.hstack(pictures)).reduce(2).save(sys.argv[1])
