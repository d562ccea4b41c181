"""The forward problem: sample paths and the laws that they follow."""
