"""Log-sum-exps over the rows and columns of a Gibbs kernel."""
