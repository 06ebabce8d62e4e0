"""Methods that sample the rows of the semi-dual."""
