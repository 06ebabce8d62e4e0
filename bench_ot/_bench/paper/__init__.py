"""Reproduces the experiments of Xie, Luo and Huo, and judges the paper's claims on the results."""
