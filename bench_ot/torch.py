"""Transport losses and barycenters for PyTorch. See docs/gradients.md.

The work is done in float64 on the CPU, and answers come back in the inputs' dtype and device.
Under autocast a value is float32 at least.
"""

from __future__ import annotations  # the manual imports this with a mock of PyTorch

try:
    import torch
except ImportError as error:
    raise ImportError('bench_ot.torch needs PyTorch: pip install "bench_ot[torch]"') from error

from bench_ot._api.losses import WarmStart
from bench_ot._autograd import apply
from bench_ot._loss_functions import LossFunctions

__all__ = ["WarmStart", "barycenter", "image_divergence", "sinkhorn_divergence", "transport_loss"]

_functions: LossFunctions[torch.Tensor] = LossFunctions(apply)
sinkhorn_divergence = _functions.sinkhorn_divergence
transport_loss = _functions.transport_loss
image_divergence = _functions.image_divergence
barycenter = _functions.barycenter
