"""Studies: a specification expands to runs, each run is one record, and analysis reads records."""
