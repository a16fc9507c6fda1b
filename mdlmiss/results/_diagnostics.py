Diagnostics = diagnose = None
