"""Network flows, pricing and c-transforms, for transport at eta = 0."""
