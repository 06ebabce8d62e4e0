"""A mesh's heat kernels by eta, which all its problems, their solvers and their referees share."""

import threading
import weakref

from bench_ot._geometry.surfaces.heat_kernel import EqualSteps, HeatKernel, OneWideStep
from bench_ot._geometry.surfaces.layout import Layout
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._support import deadline, memory

KEPT_BYTES = 1e8  # of earlier kernels, when another is built


class KernelCache:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self._lock = mesh, threading.Lock()
        self._alive = weakref.WeakValueDictionary[tuple[float, bool], HeatKernel]()
        self._recent: list[HeatKernel] = []
        self._sizes: dict[float, float] = {}

    def __reduce__(self) -> tuple[type, tuple[Mesh]]:
        return KernelCache, (self.mesh,)

    def estimated_bytes(self, eta: float) -> float:
        if eta not in self._sizes:
            self._sizes[eta] = Layout(self.mesh, eta).estimated_bytes
        return self._sizes[eta]

    def _built(self, eta: float, is_rough: bool) -> HeatKernel:
        room = memory.room(KEPT_BYTES, leaving=0.5)
        while sum(each.nbytes for each in self._recent) > room:
            del self._recent[0]
        layout = Layout(self.mesh, eta, is_rough=is_rough)
        return OneWideStep(layout) if layout.is_wide else EqualSteps(layout)

    def at(self, eta: float, *, is_rough: bool = False) -> HeatKernel:
        """A rough kernel is smaller, and only good enough to find a start."""
        key = eta, is_rough
        while not self._lock.acquire(timeout=0.05):
            deadline.poll()
        try:
            kernel = self._alive[key] = self._alive.get(key) or self._built(*key)
            self._recent = [*(each for each in self._recent if each is not kernel), kernel]
            return kernel
        finally:
            self._lock.release()
