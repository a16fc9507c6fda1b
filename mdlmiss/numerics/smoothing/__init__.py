"""Kernel smoothing in linear time."""
