"""Methods for barycenters whose support is free."""
