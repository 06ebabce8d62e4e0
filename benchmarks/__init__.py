"""The benchmarks. asv imports the modules at this level on every commit, so they use the public API
alone, and no name or parameter in them depends on what is installed."""
