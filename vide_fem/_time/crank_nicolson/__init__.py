"""Weights and history for a solution that is constant on each step."""
