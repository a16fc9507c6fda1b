"""Linear models for repeated measures, by restricted maximum likelihood."""
