"""Kernels that allocate nothing and see arrays as bare pointers.

Simulation does a few operations on each of many small arrays. Reference counts, shapes and tests
for negative indices would then cost more than the work, both to run and to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_srn.kernels.jit import OPTIONS, stamped

Function = TypeVar("Function", bound=Callable[..., Any])


def bare_kernel(function: Function) -> Function:
    """Compile a function that Python calls, and all that it calls, without reference counts."""
    return numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=False, **OPTIONS)(stamped(function))


@intrinsic
def bare(_: Any, contents: Any) -> Any:
    """Return a named tuple with each of its own arrays replaced by a pointer to the first entry."""
    kinds = [types.CPointer(k.dtype) if isinstance(k, types.Array) else k for k in contents]
    result = types.BaseTuple.from_types(kinds, contents.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        members = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(
                contents, cgutils.unpack_tuple(builder, arguments[0]), strict=True
            )
        ]
        return context.make_tuple(builder, result, members)

    return result(contents), generate
