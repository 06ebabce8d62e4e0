"""Named families of problems, and the frozen instances of the suite."""
