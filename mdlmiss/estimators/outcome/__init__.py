"""Missing outcomes and complete data: Han (2013), chapter II."""
