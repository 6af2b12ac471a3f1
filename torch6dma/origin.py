"""A released import path."""

import sys
from importlib import import_module

sys.modules[__name__] = import_module("torch6dma.hardware.origin")
