"""``python -m mdlmiss``."""

from mdlmiss.cli import _script

if __name__ == "__main__":
    raise SystemExit(_script())
