"""One evaluation of a likelihood as compiled code sees it, with no Python on the way."""

from typing import NamedTuple

from pymc_srn.compiled.spans import Floats, Floats2, Floats3
from pymc_srn.compiled.structs import Struct, reference_to


class Call(Struct):
    """The inputs and outputs of one evaluation of the Op. The outputs start at 0."""

    mutable = True
    token: int  # which likelihood is meant
    rates: Floats3
    value: Floats3  # without rows, the planned value
    noise_table: Floats2
    cotangent: Floats  # (cell), or empty for no gradient
    loglik: Floats
    rates_bar: Floats3
    noise_bar: Floats2


call_at = reference_to(Call)


class CompiledChunk(NamedTuple):
    """Some cells of one block, and the C function that adds their share to a call's outputs.

    That function takes the addresses of ``cells`` and of the call. It returns 0 if Python must
    answer instead, as when a wider box has to be built or a failure explained.
    """

    function: int
    cells: Struct
    work: float  # the multiplications of all the block's chunks
