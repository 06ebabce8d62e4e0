"""The public functions, which `bench_ot` exports."""
