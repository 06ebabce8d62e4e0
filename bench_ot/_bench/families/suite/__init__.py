"""The instances of suite 1. What they build is frozen: a change belongs in another suite."""
