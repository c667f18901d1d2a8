"""Short LLVM code for what kernels mostly do: count, index and do arithmetic.

numba's general code for these keeps every array and loop in a structure on the stack, which takes
long to write and longer for LLVM to simplify. Anything not recognised here is left to numba.
"""

import operator
from collections import Counter
from typing import Any

from llvmlite import ir as llvm
from numba.core import analysis, cgutils, ir, ir_utils, lowering, types

from skmixed._engine.generators import find_draw

_NUMBERS = (types.int64, types.uint64, types.float64)
_ARITHMETIC = {operator.add, operator.sub, operator.mul, operator.truediv}
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne}
# With more loops and branches than this, a call to a function is free; a copy of it is not.
_MOST_INLINED_BLOCKS = 12


class Lower(lowering.Lower):
    """Writes a function without reference counts, and so without `del` statements."""

    def _find_singly_assigned_variable(self) -> None:
        """Keep off the stack each variable whose one assignment precedes all its uses."""
        found = analysis.compute_cfg_from_blocks(self.blocks).dominators()
        self.dominators = {label: found.get(label, set()) for label in self.blocks}
        counts: Counter[str] = Counter()
        homes = {}
        for label, block in self.blocks.items():
            for assignment in block.find_insts(ir.Assign):
                counts[assignment.target.name] += 1
                homes[assignment.target.name] = label
        single = {name for name, count in counts.items() if count == 1}
        for label, used in analysis.compute_use_defs(self.blocks).usemap.items():
            earlier = self.dominators[label] - {label}
            single -= {name for name in used if homes.get(name) not in earlier}
        self._singly_assigned_vars = single
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_function_body(self) -> Any:
        """Write each block after those that dominate it, and return the entry block."""
        for label in self.blocks:
            self.blkmap[label] = self.function.append_basic_block(f"B{label}")
        if len(self.blocks) > _MOST_INLINED_BLOCKS and not self.fndesc.inline:
            self.function.attributes.add("noinline")
        self.pre_lower()
        self._find_ranges()
        entry = self.builder.basic_block
        for label in sorted(self.blocks, key=lambda each: len(self.dominators[each])):
            self.builder.position_at_end(self.blkmap[label])
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                if isinstance(statement, ir.Assign):
                    name = statement.target.name
                    self.storevar(self.lower_assign(self.typeof(name), statement), name)
                else:
                    self.lower_inst(statement)
            if self.dominators[label].intersection(statement.get_targets()):
                self._keep_rolled(self.builder.block.terminator)
        self.post_lower()
        return entry

    def _keep_rolled(self, jump: Any) -> None:
        """Spare a loop of unknown length the copies of its body, which are much of the code.

        They do speed up long passes over the rows, which are kernels of their own.
        """
        if self.library.is_called_by_python:
            return
        option = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loop = llvm.MDValue(self.module, [], name=str(len(self.module.metadata)))
        loop.operands = (loop, option)
        jump.set_metadata("llvm.loop", loop)

    def _definition(self, variable: Any, op: str) -> Any:
        found = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        return found if isinstance(found, ir.Expr) and found.op == op else None

    def _callee(self, call: Any) -> Any:
        is_simple = not (call.kws or call.vararg)
        return getattr(self.typeof(call.func.name), "typing_key", None) if is_simple else None

    def _find_ranges(self) -> None:
        """Note the start and the stride of each loop over a range, under its start and its step."""
        self.ranges: dict[int, tuple[int, int]] = {}
        self.counters: dict[int, tuple[Any, Any]] = {}
        for block in self.blocks.values():
            for step in block.find_exprs("iternext"):
                start = self._definition(step.value, "getiter")
                call = start and self._definition(start.value, "call")
                if call and self._callee(call) is range and (stride := self._stride(call)):
                    self.ranges[id(start)] = self.ranges[id(step)] = id(start), stride

    def _stride(self, call: Any) -> int:
        if len(call.args) < 3:
            return 1
        stride = getattr(self.typeof(call.args[2].name), "literal_value", 0)
        return stride if stride in (1, -1) else 0

    def _count(self, kind: Any, expr: Any, loop: int, stride: int) -> Any:
        """Write a loop's start or step. As in numba, even unsigned ends are compared as signed."""
        builder = self.builder
        if expr.op == "getiter":
            span = self.loadvar(expr.value.name)
            model = self.context.data_model_manager[self.typeof(expr.value.name)]
            counter = cgutils.alloca_once_value(builder, model.get(builder, span, "start"))
            self.counters[loop] = counter, model.get(builder, span, "stop")
            return self.context.get_constant_undef(kind)
        counter, stop = self.counters[loop]
        value = builder.load(counter)
        builder.store(builder.add(value, value.type(stride), flags=["nsw"]), counter)
        is_valid = builder.icmp_signed("<" if stride > 0 else ">", value, stop)
        return cgutils.make_anonymous_struct(builder, [value, is_valid])

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """Write an expression whose value has the type `resty`."""
        if id(expr) in self.ranges:
            return self._count(resty, expr, *self.ranges[id(expr)])
        if expr.op in ("pair_first", "pair_second"):
            place = int(expr.op == "pair_second")
            return self.builder.extract_value(self.loadvar(expr.value.name), place)
        if expr.op == "getattr":
            owner = self.typeof(expr.value.name)
            if isinstance(owner, types.BaseNamedTuple) and expr.attr in owner.fields:
                place = owner.fields.index(expr.attr)
                value = self.builder.extract_value(self.loadvar(expr.value.name), place)
                return self.context.cast(self.builder, value, owner[place], resty)
        if expr.op == "static_getitem" and expr.index_var is not None:
            signature = self.fndesc.calltypes[expr]
            if isinstance(self.typeof(expr.value.name), types.Array) and signature is not None:
                return self.lower_getitem(resty, expr, expr.value, expr.index_var, signature)
        return super().lower_expr(resty, expr)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        """Write a call, in place if it is to one of the commonest built-in functions."""
        callee, signature = self._callee(expr), self.fndesc.calltypes[expr]
        builder, kind = self.builder, signature.return_type
        if is_direct(callee, signature.args):
            values = [self._cast_var(each, kind) for each in expr.args]
            if callee in (min, max):
                less = self.context.get_function(operator.lt, types.boolean(kind, kind))
                is_second = less(builder, values[::-1] if callee is min else values)
                values = [builder.select(is_second, values[1], values[0])]
            return self.context.cast(builder, values[0], kind, resty)
        method = self.typeof(expr.func.name)
        if callee and (draw := find_draw(self.context.typing_context, method, signature.args)):
            model = self.context.data_model_manager[method.this]
            source = model.get(builder, self.loadvar(expr.func.name), "bit_generator")
            values = [source, *(self._cast_var(each, kind) for each in expr.args)]
            value = self.context.get_function(*draw)(builder, values)
            return self.context.cast(builder, value, kind, resty)
        return super().lower_call(resty, expr)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Write an operation on two values."""
        signature = self.fndesc.calltypes[expr]
        left, right = signature.args
        if op not in _ARITHMETIC | _COMPARISONS or left != right or left not in _NUMBERS:
            return super().lower_binop(resty, expr, op)
        values = [self._cast_var(each, left) for each in (expr.lhs, expr.rhs)]
        result = self.context.get_function(op, signature)(self.builder, values)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def _address(self, array: Any, index: Any) -> Any:
        """Return a pointer to one number of a C-ordered array, or None for any other indexing."""
        builder, kind, given = self.builder, self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(given, types.BaseTuple)
        parts = [types.unliteral(each) for each in (given if is_tuple else [given])]
        if (
            self.context.enable_boundscheck
            or type(kind) is not types.Array
            or not (kind.layout == "C" and kind.aligned and kind.dtype in _NUMBERS)
            or not 0 < len(parts) == kind.ndim
            or not all(each in (types.intp, types.uintp) for each in parts)
        ):
            return None
        model = self.context.data_model_manager[kind]
        value, indices = self.loadvar(array.name), self.loadvar(index.name)
        shape, offset = model.get_field_position("shape"), None
        for axis, part in enumerate(parts):
            at = builder.extract_value(indices, axis) if is_tuple else indices
            size = builder.extract_value(value, [shape, axis]) if axis or part.signed else None
            if part.signed:
                is_negative = builder.icmp_signed("<", at, at.type(0))
                at = builder.select(is_negative, builder.add(at, size), at)
            if axis:
                at = builder.add(builder.mul(offset, size, flags=["nsw"]), at, flags=["nsw"])
            offset = at
        return builder.gep(model.get(builder, value, "data"), [offset], inbounds=True)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        """Write ``value[index]``."""
        address = self._address(value, index)
        if address is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        item = self.builder.load(address)
        return self.context.cast(self.builder, item, signature.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        """Write ``target[index] = value``."""
        address = self._address(target, index)
        if address is None:
            return super().lower_setitem(target, index, value, signature)
        return self.builder.store(self._cast_var(value, self.typeof(target.name).dtype), address)


def is_direct(callee: Any, arguments: Any) -> bool:
    """Tell whether a call is a cast, or a choice of two numbers, that `Lower` writes itself."""
    kinds = [types.unliteral(each) for each in arguments]
    if callee is min or callee is max:
        return len(kinds) == 2 and kinds[0] == kinds[1] and kinds[0] in _NUMBERS
    if callee is int:
        return kinds in ([types.int64], [types.float64], [types.boolean])
    return callee is bool and kinds == [types.boolean]
