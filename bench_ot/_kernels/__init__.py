"""Compiled loops. They hold no policy and check no argument: the layers above do both."""
