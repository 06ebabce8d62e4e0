"""Transport plans in each of their forms. They are immutable data on a geometry."""
