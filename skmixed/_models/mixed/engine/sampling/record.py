"""What a chain keeps of each draw."""

from typing import NamedTuple

from skmixed._engine.arrays import Floats, Ints
from skmixed._engine.jit import inner

# In `Record.slots`: a draw that only adds to the totals, and one that leaves no trace.
SUM_ONLY, DISCARD = -1, -2


class Record(NamedTuple):
    """Rows for (x, beta), each row's slot among the stored effects, and the effects' sum."""

    out: Floats
    slots: Ints
    stored: Floats
    totals: Floats


@inner
def write(record: Record, row: int, x: Floats, vector: Floats) -> None:
    """Keep a draw of x and the vector (b, beta)."""
    out, slot, d = record.out, record.slots[row], len(x)
    for i in range(out.shape[1]):
        out[row, i] = x[i] if i < d else vector[len(vector) - out.shape[1] + i]
    for i in range(len(vector) if slot > DISCARD else 0):
        record.totals[i] += vector[i]
    for i in range(len(vector) if slot > SUM_ONLY else 0):
        record.stored[slot, i] = vector[i]
