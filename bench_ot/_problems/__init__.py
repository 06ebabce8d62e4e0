"""The kinds of problem: one file each, with its public class and its formulation."""
