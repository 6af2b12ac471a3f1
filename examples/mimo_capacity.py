"""A released command. The example is papers/mimo_capacity.py."""

import runpy
from pathlib import Path

if __name__ == "__main__":
    runpy.run_path(str(Path(__file__).parent / "papers" / "mimo_capacity.py"), run_name="__main__")
