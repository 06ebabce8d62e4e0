"""The rules that weigh `auto`'s parts by their price."""

import dataclasses

import numpy as np

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.auto import newton, policy
from bench_ot._solvers.core.task import Task


def task_on(n, k, eta):
    rng = np.random.default_rng(0)
    cost = bo.PointCloud(rng.random((n, 3)), rng.random((k, 3)))
    return Task(bo.Transport(None, None, cost, eta=eta), eta, Meter(), 1)


def entries_asked_for(rate, monkeypatch, eta=1e-4):
    """The limits of Newton's attempts, all in vain, while other steps converge at a rate."""
    task, asked = task_on(500, 500, eta), []
    monkeypatch.setattr(newton.NewtonSystem, "at", lambda *given: asked.append(given[3]))
    method, state = newton.Newton(task, corrects=False, mixes=True), task.sweep(task.v0)
    for step in range(60):
        state = dataclasses.replace(state, residual=0.1 * rate**step)
        assert method.direction(state) is None
    return asked


def test_a_denser_hessian_is_tried_only_as_the_other_steps_prove_slow(monkeypatch):
    assert entries_asked_for(0.6, monkeypatch) == [30]
    assert entries_asked_for(0.9, monkeypatch) == [30, 60, 120]
    assert entries_asked_for(1.0, monkeypatch) == [30, 60, 120, 240, 480]


def test_entries_are_not_listed_while_a_few_rows_show_too_many(monkeypatch):
    task = task_on(500, 500, 0.03)
    plan = np.exp(-task.geometry.matrix() / task.eta)
    entries = (plan > 1e-4 * plan.sum(axis=1, keepdims=True)).sum(axis=1).mean()
    assert entries_asked_for(0.6, monkeypatch, task.eta) == []
    assert 0.7 * entries < entries_asked_for(1.0, monkeypatch, task.eta)[0] < 1.4 * entries


def test_a_mid_sized_sample_is_drawn_from_only_if_full_sweeps_would_be_many():
    assert policy.samples_rows(task_on(14_000, 26, 1e-3))
    assert not policy.samples_rows(task_on(14_000, 26, 1e-1))
