"""Running the standard suite, and ranking solvers on it."""
