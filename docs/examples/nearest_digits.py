"""Classifies digits by their nearest neighbours in the divergence: `python nearest_digits.py`.

The 8 x 8 digits ship with scikit-learn. They are Alpaydin and Kaynak's, from the UCI repository.
"""

from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import bench_ot as bo


def accuracy(known=500, unknown=200):
    digits, grid = load_digits(), bo.Grid((8, 8))
    train, test = slice(known), slice(known, known + unknown)
    images, options = digits.images, {"eta": 0.02, "divergence": True, "tol": 1e-4}
    classifier = KNeighborsClassifier(n_neighbors=1, metric="precomputed")
    classifier.fit(bo.distances(images[train], grid, **options), digits.target[train])
    to_known = bo.distances(images[test], grid, others=images[train], **options)
    return classifier.score(to_known, digits.target[test])


if __name__ == "__main__":
    print(f"{accuracy():.1%} are classified correctly")
