"""The commands that write barycenters: `barycenter` and `interpolate`, in grey or in colour."""

import math
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._api.result import Result
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._io import inputs, writers
from bench_ot._io.imaging import voxels
from bench_ot._io.meshes import outputs
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.partial_barycenter import PartialBarycenter
from bench_ot._problems.problem import formulation_of
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot.cli import _output
from bench_ot.cli._solving import request_of, solve_with_options

MOST_FRAMES = 1000
POINT_SUFFIXES = [".csv", ".npy"]

OnFixedSupport = Barycenter | UnbalancedBarycenter | PartialBarycenter


def _dimming(problem: UnbalancedBarycenter, present: float) -> float:
    """Returns the factor on the total mass if the nonempty inputs have the weight `present`."""
    inputs, barycenter = problem.rho
    return present ** (1 + barycenter / (problem.eta + inputs)) if present < 1 - 1e-12 else 1.0


class _Mixer:
    """Holds the user's inputs, and solves their barycenter under any weights."""

    def __init__(
        self, options: Namespace, suffixes: Sequence[str], has_frames: bool = False
    ) -> None:
        request = request_of(options, "barycenter")
        self.on_mesh = bool(request.mesh)
        if self.on_mesh:
            suffixes = outputs.suffixes(bool(options.surface), has_frames)
            outputs.check_library(options.out)
        if options.colour and options.mass is not None:
            raise ValueError("--colour takes no --mass, since each colour has a total of its own")
        if options.colour and (options.points or options.cost):
            raise ValueError(
                "--colour applies to pictures on their grid, not to --points or --cost"
            )
        writers.check_output(options.out, request.paths, suffixes)
        arrays = inputs.read_arrays(request)
        given = voxels.placements(arrays)
        if options.colour:
            arrays = voxels.padded(voxels.aligned(arrays, options.by_index))
            self._pictures = [array.values for array in arrays]
            arrays = [replace(array, values=array.values.sum(axis=-1)) for array in arrays]
        problem, self.labels = inputs.labelled_problem(request, arrays)
        grid = self.labels.placement
        self.style = writers.Style(options.invert, options.colour, grid, self.labels.targets)
        # Voxels that are solved as a cloud give a flat result, which is put back into this shape.
        self.shape = grid.shape if grid and not options.cost else self.labels.shape
        if grid and math.prod(grid.shape) > math.prod(given[0].shape) and not options.cost:
            size = " x ".join(map(str, grid.shape))
            message = f"the first input's grid is extended to {size}, to cover the others"
            warnings.warn(message, stacklevel=2)
        assert isinstance(problem, OnFixedSupport)
        self.problem, self._options = problem, options
        self.latest: dict[int, Result] = {}  # for each channel
        self.passes, self.converged = 0.0, True

    def _solved(self, channel: int, problem: OnFixedSupport) -> Floats | None:
        last = self.latest.get(channel)
        # A warm start helps only between the same images, and a debiased barycenter would keep
        # the last frame's fine detail.
        is_alike = last is not None and np.array_equal(
            formulation_of(last.problem).weights > 0, problem.weights > 0
        )
        init = last if is_alike and not self._options.debiased else None
        result = self.latest[channel] = solve_with_options(problem, self._options, init)
        self.passes += result.passes or 0
        self.converged &= result.converged
        if result.status == "failed" or result.barycenter is None:
            return None
        return result.barycenter.reshape(self.shape or result.barycenter.shape)

    def _problem_with(self, measures: Sequence[Floats], weights: Floats) -> OnFixedSupport:
        problem = self.problem
        if isinstance(problem, PartialBarycenter):
            return type(problem)(
                measures, problem.cost, eta=problem.eta, mass=problem.mass, weights=weights
            )
        if isinstance(problem, UnbalancedBarycenter):
            return type(problem)(
                measures, problem.cost, eta=problem.eta, rho=problem.rho, weights=weights
            )
        return type(problem)(measures, problem.cost, eta=problem.eta, weights=weights)

    def mixed(self, weights: Floats | None = None) -> Floats | None:
        """Returns the barycenter, or None if the solver failed.

        In colour, each balanced channel is scaled to the weighted mean of the inputs' totals in it.
        """
        problem = self.problem
        if not self._options.colour:
            return self._solved(
                0, problem if weights is None else self._problem_with(problem.measures, weights)
            )
        weights = problem.weights if weights is None else weights
        mixed = np.zeros((*self.shape, 3) if self.shape else self._pictures[0].shape)
        for channel in range(3):
            layers = [
                picture[..., channel].reshape(measure.shape)
                for picture, measure in zip(self._pictures, problem.measures, strict=True)
            ]
            totals = np.array([layer.sum() for layer in layers])
            if total := weights @ totals:
                # An input with none of this colour dims it, but does not affect its position.
                measures = [layer if layer.any() else layer + 1 for layer in layers]
                shares = self._solved(channel, self._problem_with(measures, weights * (totals > 0)))
                if shares is None:
                    return None
                if isinstance(problem, UnbalancedBarycenter):
                    total = _dimming(problem, weights @ (totals > 0) / weights.sum())
                mixed[..., channel] = total * shares.reshape(mixed.shape[:-1])
        return mixed


def _free_barycenter(options: Namespace) -> int:
    with _output.deferred_notes():
        request = request_of(options, "barycenter")
        if options.colour:
            raise ValueError("--colour applies to pictures on their grid, not to --size")
        writers.check_output(options.out, request.paths, POINT_SUFFIXES)
        problem, labels = inputs.labelled_problem(request)
    result = solve_with_options(problem, options)
    print(result)
    if result.status != "failed" and result.support is not None and result.barycenter is not None:
        writers.write_cloud(options.out, result.support, result.barycenter, labels.coordinates)
        print(f"wrote {options.out}")
    return 0 if result.converged else _output.NOT_CONVERGED


def barycenter(options: Namespace) -> int:
    """Write the barycenter of your images, volumes, histograms, clouds, or masses on a mesh."""
    if options.size:
        return _free_barycenter(options)
    suffixes = [".png", ".npy"] if options.colour else list(writers.MOST_AXES)
    with _output.deferred_notes():
        mixer = _Mixer(options, POINT_SUFFIXES if options.points else suffixes)
        axes = len(mixer.shape or mixer.problem.measures[0].shape)
        if not mixer.on_mesh:
            writers.check_axes(options.out, axes, mixer.labels.placement)
    masses, cost = mixer.mixed(), formulation_of(mixer.problem).geometry.of_input(0)
    print(*mixer.latest.values(), sep="\n")
    if masses is not None:
        if mixer.on_mesh:
            outputs.write(options.out, masses, mixer.problem.cost, mixer.labels)
        elif options.points and isinstance(cost, CloudGeometry):
            points = mixer.labels.notation.written(cost.targets)
            writers.write_cloud(options.out, points, masses, mixer.labels.coordinates)
        else:
            writers.write_masses(options.out, masses, mixer.style)
        print(f"wrote {options.out}")
    return 0 if mixer.converged else _output.NOT_CONVERGED


def interpolate(options: Namespace) -> int:
    """Morph one image, or the masses on a mesh, into the next, as a strip or an animated GIF."""
    with _output.deferred_notes():
        mixer = _Mixer(options, [".png", ".gif", ".npy"], has_frames=True)
        images, shape = len(mixer.problem.measures), mixer.shape or mixer.problem.measures[0].shape
        if images < 2 or not 2 <= options.frames <= MOST_FRAMES:
            raise ValueError(
                f"interpolate needs at least two images, and 2 to {MOST_FRAMES} frames"
            )
        if len(shape) != 2 and options.out.suffix.lower() != ".npy" and not mixer.on_mesh:
            raise ValueError(f"{options.out}: only images can be drawn; write .npy instead")
        values = options.frames * math.prod(shape) * (3 if options.colour else 1)
        machine.require_memory(24.0 * values, "this", "ask for fewer frames")
    frames = []
    for moment in np.linspace(0, images - 1, options.frames):  # at an even pace
        if (frame := mixer.mixed(np.maximum(1 - np.abs(np.arange(images) - moment), 0))) is None:
            return _output.NOT_CONVERGED
        frames.append(frame)
    if mixer.on_mesh:
        outputs.write(options.out, np.array(frames), mixer.problem.cost, mixer.labels)
    else:
        writers.write_frames(options.out, frames, mixer.style)
    work = f"at eta {mixer.problem.eta:.4g}, in {mixer.passes:.0f} passes"
    print(f"wrote {options.out}: {len(frames)} frames {work}")
    return 0 if mixer.converged else _output.NOT_CONVERGED
