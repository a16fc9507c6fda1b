"""Trials with dropout: the mixed model for repeated measures, and reference-based analyses built on it."""
