"""The solver's steps for kernels to call, each chosen by its pattern's type as the caller compiles.

So a sampler is written once for both solvers, and compiles only the one that its model needs.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from skmixed._engine.jit import as_inner, intrinsic
from skmixed._models.mixed.engine.linalg import cholesky, sparse_cholesky
from skmixed._models.mixed.engine.linalg.sparse_layout import SparsePattern


def _either(blocked: Callable[..., Any], sparse: Callable[..., Any]) -> Any:
    blocked, sparse = as_inner(blocked), as_inner(sparse)

    def plain(s: Any, *rest: Any) -> Any:
        return (sparse if isinstance(s, SparsePattern) else blocked)(s, *rest)

    def step(typing: Any, *args: Any) -> Any:
        chosen = numba.typeof(sparse if args[0].instance_class is SparsePattern else blocked)
        given = tuple(map(types.unliteral, args))
        call = typing.resolve_function_type(chosen, given, {})

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [builder.extract_value(packed[0], i) for i in range(len(given))]
            return context.get_function(chosen, call)(builder, values)

        return call.return_type(types.StarArgTuple.from_types(call.args)), generate

    return intrinsic(plain)(step)


factorise = _either(cholesky.factorise, sparse_cholesky.factorise)
apply_root = _either(cholesky.apply_root, sparse_cholesky.apply_root)
forward = _either(cholesky.forward, sparse_cholesky.forward)
backward = _either(cholesky.backward, sparse_cholesky.backward)
undo_backward = _either(cholesky.undo_backward, sparse_cholesky.undo_backward)
