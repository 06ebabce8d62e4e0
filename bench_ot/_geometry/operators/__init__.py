"""The operators that apply the Gibbs kernel exp(-C / eta), at any eta."""
