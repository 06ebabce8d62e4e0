"""Methods for the linear programme, eta = 0."""
