"""The experiments of Xie, Luo and Huo, as studies, and their claims, as computed verdicts."""
