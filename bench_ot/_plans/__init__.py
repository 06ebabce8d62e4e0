"""Plans, in each form that they take. They are data on a geometry, and never change."""
