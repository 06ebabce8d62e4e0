"""The types and operations that every solver is written with."""
