"""Multiple imputation: from a table and a model to chained equations, and from their draws to a pooled estimate."""
