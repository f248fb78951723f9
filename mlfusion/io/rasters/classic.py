"""Tell from its header how long a classic NetCDF file should be.

The NetCDF library reads what a broken download lost as zeros, and does not give the offsets.
"""

import math
from pathlib import Path

_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def declared_length(file: Path) -> int:
    """Return the byte at which the last value of a file in format CDF-1, 2 or 5 ends."""
    with file.open("rb") as stream:
        version = stream.read(4)[3]
        width = 8 if version == 5 else 4

        def number(size: int = width) -> int:
            if len(found := stream.read(size)) < size:
                raise OSError("it ends within its header")
            return int.from_bytes(found, "big")

        def skip(item_size: int = 1) -> None:
            stream.seek(_padded(number() * item_size), 1)

        def entries() -> range:
            number(4)  # The tag of the list.
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip()
                skip(_ITEM_SIZES[number(4)])

        n_records, lengths = number(), []
        for _ in entries():
            skip()
            lengths.append(number())
        skip_attributes()
        fixed: list[tuple[int, int]] = []
        recorded: list[tuple[int, int]] = []
        for _ in entries():
            skip()
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
            number()  # The size again, which is wrong for a large variable.
            (recorded if 0 in shape else fixed).append((number(4 if version == 1 else 8), size))
    ends = [start + size for start, size in fixed]
    if 0 < n_records < 256**width - 1:  # The highest count means that it is not known.
        stride = sum(_padded(size) if len(recorded) > 1 else size for _, size in recorded)
        ends += [start + size + (n_records - 1) * stride for start, size in recorded]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4
