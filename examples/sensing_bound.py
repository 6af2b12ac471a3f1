"""A released command. The example is papers/sensing_bound.py."""

import runpy
from pathlib import Path

if __name__ == "__main__":
    runpy.run_path(str(Path(__file__).parent / "papers" / "sensing_bound.py"), run_name="__main__")
