"""The papers' simulation designs, one module a source."""
