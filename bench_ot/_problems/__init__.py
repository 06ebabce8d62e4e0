"""The kinds of problem. Each has one file, with its public class and its formulation."""
