"""Full-gradient methods on the semi-dual."""
