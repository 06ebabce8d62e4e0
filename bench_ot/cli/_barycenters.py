"""The commands that write barycenters: `barycenter` and `interpolate`, in grey or in colour."""

import math
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._api.result import Result
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._io import inputs, voxels, writers
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.problem import formulation_of
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot.cli import _output
from bench_ot.cli._solving import request_of, solve_as_told

MOST_FRAMES = 1000
POINT_SUFFIXES = [".csv", ".npy"]


def _dimming(problem: UnbalancedBarycenter, present: float) -> float:
    """What empty inputs do to an unbalanced barycenter, if the others have so much weight."""
    inputs, barycenter = problem.rho
    return present ** (1 + barycenter / (problem.eta + inputs)) if present < 1 - 1e-12 else 1.0


class _Mixer:
    """The user's inputs, and their barycenter under any weights."""

    def __init__(self, options: Namespace, suffixes: Sequence[str]) -> None:
        request = request_of(options, "barycenter")
        if options.colour and (options.points or options.cost):
            raise ValueError(
                "--colour applies to pictures on their grid, not to --points or --cost"
            )
        writers.check_target(options.out, request.paths, suffixes)
        items = inputs.read_items(request)
        given = voxels.placements(items)
        if options.colour:
            items = voxels.padded(voxels.aligned(items, options.by_index))
            self._pictures = [item.values for item in items]
            items = [replace(item, values=item.values.sum(axis=-1)) for item in items]
        whole, self.labels = inputs.pose(request, items)
        grid = self.labels.placement
        self.style = writers.Style(options.invert, options.colour, grid, self.labels.targets)
        # Of a result on voxels, which is flat where they are solved as a cloud.
        self.shape = grid.shape if grid and not options.cost else None
        if grid and math.prod(grid.shape) > math.prod(given[0].shape) and not options.cost:
            size = " x ".join(map(str, grid.shape))
            message = f"the first input's grid is extended to {size}, to cover the others"
            warnings.warn(message, stacklevel=2)
        assert isinstance(whole, Barycenter | UnbalancedBarycenter)
        self.whole, self._options = whole, options
        self.latest: dict[int, Result] = {}  # for each channel
        self.passes, self.converged = 0.0, True

    def _solved(self, channel: int, problem: Barycenter | UnbalancedBarycenter) -> Floats | None:
        last = self.latest.get(channel)
        # Only a frame between the same images has potentials worth starting from, and a debiased
        # one would keep the last frame's fine detail.
        is_alike = last is not None and np.array_equal(
            formulation_of(last.problem).weights > 0, problem.weights > 0
        )
        init = last if is_alike and not self._options.debiased else None
        result = self.latest[channel] = solve_as_told(problem, self._options, init)
        self.passes += result.passes or 0
        self.converged &= result.converged
        if result.status == "failed" or result.barycenter is None:
            return None
        return result.barycenter.reshape(self.shape or result.barycenter.shape)

    def _posed(
        self, measures: Sequence[Floats], weights: Floats
    ) -> Barycenter | UnbalancedBarycenter:
        whole = self.whole
        if isinstance(whole, UnbalancedBarycenter):
            return type(whole)(measures, whole.cost, eta=whole.eta, rho=whole.rho, weights=weights)
        return type(whole)(measures, whole.cost, eta=whole.eta, weights=weights)

    def mixed(self, weights: Floats | None = None) -> Floats | None:
        """In colour, each channel has the weighted mean of the inputs' totals in it, unless
        the barycenter is unbalanced and has a total of its own.
        """
        whole = self.whole
        if not self._options.colour:
            return self._solved(
                0, whole if weights is None else self._posed(whole.measures, weights)
            )
        weights = whole.weights if weights is None else weights
        mixed = np.zeros((*self.shape, 3) if self.shape else self._pictures[0].shape)
        for channel in range(3):
            layers = [
                picture[..., channel].reshape(measure.shape)
                for picture, measure in zip(self._pictures, whole.measures, strict=True)
            ]
            totals = np.array([layer.sum() for layer in layers])
            if total := weights @ totals:
                # An input with none of this colour dims it, and has no say in where it goes.
                measures = [layer if layer.any() else layer + 1 for layer in layers]
                shares = self._solved(channel, self._posed(measures, weights * (totals > 0)))
                if shares is None:
                    return None
                if isinstance(whole, UnbalancedBarycenter):
                    total = _dimming(whole, weights @ (totals > 0) / weights.sum())
                mixed[..., channel] = total * shares.reshape(mixed.shape[:-1])
        return mixed


def _free_barycenter(options: Namespace) -> int:
    with _output.notes_if_sound():
        request = request_of(options, "barycenter")
        if options.colour:
            raise ValueError("--colour applies to pictures on their grid, not to --size")
        writers.check_target(options.out, request.paths, POINT_SUFFIXES)
        problem, labels = inputs.pose(request)
    result = solve_as_told(problem, options)
    print(result)
    if result.status != "failed" and result.support is not None and result.barycenter is not None:
        writers.write_cloud(options.out, result.support, result.barycenter, labels.coordinates)
        print(f"wrote {options.out}")
    return 0 if result.converged else _output.NOT_CONVERGED


def barycenter(options: Namespace) -> int:
    """Write the barycenter of your images, volumes, histograms or point clouds."""
    if options.size:
        return _free_barycenter(options)
    suffixes = [".png", ".npy"] if options.colour else list(writers.MOST_AXES)
    with _output.notes_if_sound():
        mixer = _Mixer(options, POINT_SUFFIXES if options.points else suffixes)
        axes = len(mixer.shape or mixer.whole.measures[0].shape)
        writers.check_axes(options.out, axes, mixer.labels.placement)
    masses, cost = mixer.mixed(), formulation_of(mixer.whole).geometry.of_input(0)
    print(*mixer.latest.values(), sep="\n")
    if masses is not None:
        if options.points and isinstance(cost, CloudGeometry):
            writers.write_cloud(options.out, cost.targets, masses, mixer.labels.coordinates)
        else:
            writers.write_masses(options.out, masses, mixer.style)
        print(f"wrote {options.out}")
    return 0 if mixer.converged else _output.NOT_CONVERGED


def interpolate(options: Namespace) -> int:
    """Morph one image into the next, as a strip or an animated GIF."""
    with _output.notes_if_sound():
        mixer = _Mixer(options, [".png", ".gif", ".npy"])
        images, shape = len(mixer.whole.measures), mixer.shape or mixer.whole.measures[0].shape
        if images < 2 or not 2 <= options.frames <= MOST_FRAMES:
            raise ValueError(
                f"interpolate needs at least two images, and 2 to {MOST_FRAMES} frames"
            )
        if len(shape) != 2 and options.out.suffix.lower() != ".npy":
            raise ValueError(f"{options.out}: only images can be drawn; write .npy instead")
        values = options.frames * math.prod(shape) * (3 if options.colour else 1)
        machine.require_memory(24.0 * values, "this", "ask for fewer frames")
    frames = []
    for moment in np.linspace(0, images - 1, options.frames):  # at an even pace
        if (frame := mixer.mixed(np.maximum(1 - np.abs(np.arange(images) - moment), 0))) is None:
            return _output.NOT_CONVERGED
        frames.append(frame)
    writers.write_frames(options.out, frames, mixer.style)
    work = f"at eta {mixer.whole.eta:.4g}, in {mixer.passes:.0f} passes"
    print(f"wrote {options.out}: {len(frames)} frames {work}")
    return 0 if mixer.converged else _output.NOT_CONVERGED
