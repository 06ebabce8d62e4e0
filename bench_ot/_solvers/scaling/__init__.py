"""Methods that rescale rows and columns to their marginals."""
