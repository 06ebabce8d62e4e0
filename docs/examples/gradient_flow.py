"""Moves a blob of points onto a ring by gradient descent: `python gradient_flow.py`."""

import torch

from bench_ot.torch import WarmStart, sinkhorn_divergence


def flow(points, target, steps=30):
    """Yields the loss and the points before each step."""
    x, warm = points.clone().requires_grad_(), WarmStart()
    # Each point has 1 / n of the mass, so its gradient is that much smaller than its distance.
    optimiser = torch.optim.SGD([x], lr=0.2 * len(x))
    for _ in range(steps):
        loss = sinkhorn_divergence(x, target, eta=0.01, tol=1e-4, warm_start=warm)
        yield loss.item(), x.detach().clone()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()


def blob_and_ring(size=300):
    blob = 0.2 * torch.randn(size, 2, generator=torch.Generator().manual_seed(0)) + 2
    angles = 2 * torch.pi * torch.arange(size) / size
    return blob, torch.stack([angles.cos(), angles.sin()], dim=1)


if __name__ == "__main__":
    for step, (loss, _) in enumerate(flow(*blob_and_ring())):
        print(f"step {step:2}: {loss:.2e}")
