"""Short vectors for Numba kernels, since the compiler does not vectorise a split search by itself.

These are LLVM's portable vectors: each becomes whatever the processor has (AVX-512, AVX2, NEON). The order of the
arithmetic is fixed here and not by the hardware, so every processor gives the same bits.

Arrays must be contiguous; an index counts elements from the start and is not checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

INDEX = ir.IntType(32)


class Lanes(types.Type):
    """`count` numbers or truth values that are worked on at once."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _pick(builder: Any, first: Any, second: Any, positions: Iterable[int]) -> Any:
    """The lanes at `positions` of the two vectors laid end to end."""
    chosen = list(positions)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INDEX, len(chosen)), chosen))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _gather(builder: Any, start: Any, indices: Any, stride: Any, vector: Any) -> Any:
    """One load for each lane, from `start` plus so many of the type `stride`."""
    count = vector.count
    pointers = builder.gep(start, [indices], source_etype=stride)
    pointers.type = ir.VectorType(start.type, count)  # llvmlite does not know that vectors index to vectors
    every_lane = ir.VectorType(ir.IntType(1), count)([1] * count)
    name = f"llvm.masked.gather.v{count}{vector.element.intrinsic_name}.v{count}p0"
    return _call(builder, name, vector, pointers, INDEX(1), every_lane, vector(None))


def _compare(builder: Any, symbol: str, dtype: Any, a: Any, b: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(symbol, a, b)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, a, b)


def _define(function: Callable[..., Any], build: Callable[..., Any], result: Any = None) -> None:
    """Give an operator a meaning for two vectors of one type."""

    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: Lanes(result or a.dtype, a.count) if isinstance(a, Lanes) and a == b else None

    @lower_builtin(function, Lanes, Lanes)
    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, signature.args[0].dtype, *args)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: getattr(builder, f"f{name}" if isinstance(dtype, types.Float) else name)(a, b)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: _compare(builder, symbol, dtype, a, b)


_define(operator.add, _arithmetic("add"))
_define(operator.sub, _arithmetic("sub"))
_define(operator.mul, _arithmetic("mul"))
_define(operator.truediv, _arithmetic("div"))
_define(operator.and_, _arithmetic("and_"))
_define(operator.lshift, _arithmetic("shl"))
_define(operator.rshift, _arithmetic("ashr"))
_define(operator.lt, _comparison("<"), types.boolean)
_define(operator.le, _comparison("<="), types.boolean)
_define(operator.gt, _comparison(">"), types.boolean)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`array.flat[index : index + count]`."""
    lanes = Lanes(array.dtype, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], context.get_value_type(lanes)), align=1)

    return lanes(array, types.intp, count), build


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array.flat[index : index + count] = lanes`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)

    return types.void(array, types.intp, Lanes(array.dtype, lanes.count)), build


@intrinsic(prefer_literal=True)
def spread(_: Any, value: Any, count: Any) -> Any:
    """`value` in every lane."""
    lanes = Lanes(value, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(context.get_value_type(lanes)(None), args[0], INDEX(0))
        return _pick(builder, first, first, [0] * lanes.count)

    return lanes(value, count), build


@intrinsic(prefer_literal=True)
def positions(_: Any, count: Any) -> Any:
    """0, 1, 2 and so on."""
    lanes = Lanes(types.int32, count.literal_value)
    return lanes(count), lambda context, *_: context.get_value_type(lanes)(list(range(lanes.count)))


@intrinsic
def gather(_: Any, codes: Any, indices: Any) -> Any:
    """`codes.flat[indices]` of 16-bit codes, as 32-bit integers. It reads one element past each."""
    lanes = Lanes(types.int32, indices.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(lanes)
        start = context.make_array(codes)(context, builder, args[0]).data
        # Counted in bytes, since a stride of two would make the compiler widen the indices to 64 bits.
        words = _gather(builder, start, builder.add(args[1], args[1]), ir.IntType(8), vector)
        return builder.and_(words, vector([0xFFFF] * lanes.count))

    return lanes(codes, indices), build


@intrinsic
def take(_: Any, array: Any, indices: Any) -> Any:
    """`array.flat[indices]`."""
    lanes = Lanes(array.dtype, indices.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(array)(context, builder, args[0]).data
        vector = context.get_value_type(lanes)
        return _gather(builder, start, args[1], vector.element, vector)

    return lanes(array, indices), build


@intrinsic
def reorder(_: Any, lanes: Any, order: Any) -> Any:
    """`lanes[order]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+avx2" in context.codegen().magic_tuple()[2] and (lanes.count, lanes.dtype.bitwidth) == (8, 32):
            # The compiler does not find this instruction by itself.
            permuted = _call(
                builder, "llvm.x86.avx2.permd", args[1].type, builder.bitcast(args[0], args[1].type), args[1]
            )
            return builder.bitcast(permuted, args[0].type)
        result = args[0]
        for i in map(INDEX, range(lanes.count)):
            chosen = builder.extract_element(args[0], builder.extract_element(args[1], i))
            result = builder.insert_element(result, chosen, i)
        return result

    return lanes(lanes, order), build


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As `numpy.where`."""
    return chosen(mask, chosen, chosen), lambda context, builder, signature, args: builder.select(*args)


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """The truth values as an integer, the first lane lowest."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), build


@intrinsic
def convert(_: Any, lanes: Any, dtype: Any) -> Any:
    """As `astype`, between signed integers, or from them to floats and back."""
    result = Lanes(dtype.instance_type, lanes.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(result.dtype, types.Float):
            change = builder.sitofp
        elif isinstance(lanes.dtype, types.Float):
            change = builder.fptosi
        else:
            change = builder.sext if result.dtype.bitwidth > lanes.dtype.bitwidth else builder.trunc
        return change(args[0], context.get_value_type(result))

    return result(lanes, dtype), build


@intrinsic
def last(_: Any, lanes: Any) -> Any:
    """The last lane's value in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pick(builder, args[0], args[0], [lanes.count - 1] * lanes.count)

    return lanes(lanes), build


@intrinsic
def running_sum(_: Any, lanes: Any) -> Any:
    """As `numpy.cumsum`, in log2(count) steps."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, step = args[0], 1
        while step < lanes.count:
            shifted = _pick(builder, sums.type(None), sums, range(lanes.count - step, 2 * lanes.count - step))
            sums, step = _arithmetic("add")(builder, lanes.dtype, sums, shifted), 2 * step
        return sums

    return lanes(lanes), build


def _reduction(combine: Callable[..., Any]) -> Any:
    """A function that folds all the lanes into one number, half against half."""

    def reduce(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            folded, half = args[0], lanes.count // 2
            while half:
                low, high = (_pick(builder, folded, folded, range(first, first + half)) for first in (0, half))
                folded, half = combine(builder, lanes.dtype, low, high), half // 2
            return builder.extract_element(folded, INDEX(0))

        return lanes.dtype(lanes), build

    return intrinsic(reduce)


total = _reduction(_arithmetic("add"))
largest = _reduction(lambda builder, dtype, a, b: builder.select(_compare(builder, ">", dtype, a, b), a, b))
smallest = _reduction(lambda builder, dtype, a, b: builder.select(_compare(builder, "<", dtype, a, b), a, b))
