"""The benchmark: comparisons, tuning, studies, the suite, the paper and their reports."""
