"""Dropout (Han 2013, chapter III) and unbalanced visits (Han, Song and Wang 2014)."""
