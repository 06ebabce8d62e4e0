"""Studies: a specification is expanded into runs, and each run leaves one record to analyse."""
