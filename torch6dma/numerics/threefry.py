"""The Threefry-2x32 block function, written once for tensors and for LLVM vectors.

From J. Salmon, M. Moraes, R. Dror and D. Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3" (SC 2011).
"""

from collections.abc import Callable
from typing import Any

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
PARITY = 0x1BD11BDA
ROUNDS = 13


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any], rotate: Callable[[Any, int], Any]) -> tuple[Any, Any]:
    """Return two random words. A word is any 32-bit integer type with a wrapping ``+`` and with ``^``."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    first = counter[0] + key[0]
    second = counter[1] + key[1]
    for index in range(ROUNDS):
        first = first + second
        second = rotate(second, ROTATIONS[index % 8]) ^ first
        if index % 4 == 3:
            injection = index // 4 + 1
            first = first + schedule[injection % 3]
            second = second + (schedule[(injection + 1) % 3] + injection)
    return first, second
