"""A small language for loops over the processor's vectors, in which Python's own loops unroll.

The compiler vectorises a plain loop well, but not one that keeps a block of sums in registers. Only `generated`
helpers use this, and importing it imports Numba.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from . import MOST_LANES

_DOUBLE, _INT, _SHORT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class Matrix:
    def __init__(self, code: "Code", kind: Any, value: Any) -> None:
        array = code.context.make_array(kind)(code.context, code.builder, value)
        self._code, self._data = code, array.data
        self.shape = cgutils.unpack_tuple(code.builder, array.shape)
        self._strides = cgutils.unpack_tuple(code.builder, array.strides)
        if kind.layout == "C":
            self._strides[-1] = _INT(kind.dtype.bitwidth // 8)

    def at(self, *place: Any) -> Any:
        """The address of an entry. Vectors are loaded only from arrays whose rows are contiguous."""
        address, builder = self._data, self._code.builder
        for index, stride in zip(place, self._strides, strict=False):
            address = self._code.moved(address, builder.mul(whole(index), stride))
        return address


def whole(value: Any) -> Any:
    return _INT(value) if isinstance(value, int) else value


class Code:
    """Writes instructions. A vector has `lanes` numbers, and about 4 by `block` sums fit the registers."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder
        triple, _, features = context.codegen().magic_tuple()
        self.lanes = MOST_LANES if "+avx512f" in features else 4 if "+avx" in features else 2
        self.block = 3 if triple.startswith("x86") and self.lanes < MOST_LANES else 4
        self._runs = [1 << j for j in range(self.lanes.bit_length() - 1)]
        self._vector = ir.VectorType(_DOUBLE, self.lanes)

    def prefer_widest(self) -> None:
        """In the plain loops of the function that is being written. llvmlite's own `add` knows no such attribute."""
        set.add(self.builder.function.attributes, f'"prefer-vector-width"="{64 * self.lanes}"')

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.add(whole(a), whole(b))

    def index(self, address: Any) -> Any:
        """From an array of unsigned 32-bit integers."""
        return self.builder.zext(self.builder.load(address), _INT)

    def following(self, first: Any, count: int, stop: Any) -> list[Any]:
        """So many indices from `first` on. The last one before `stop` stands in for any beyond."""
        last, indices = self.plus(stop, -1), [self.plus(first, j) for j in range(count)]
        return [self.builder.select(self.builder.icmp_signed("<", j, last), j, last) for j in indices]

    def each(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """A loop at run time."""
        with cgutils.for_range_slice(self.builder, whole(start), whole(stop), _INT(step)) as (index, _):
            yield index

    def counts(self, first: Any, stop: Any, most: int, unit: int = 1) -> Iterator[int]:
        """A branch for each value of ``min((stop - first) / unit, most)``."""
        left = self.builder.sub(stop, first)
        for count in range(1, most + 1):
            chosen = self.builder.icmp_signed("==" if count < most else ">=", left, _INT(count * unit))
            with self.builder.if_then(chosen):
                yield count

    def steps(self, start: Any, stop: Any, abreast: int = 1) -> Iterator[tuple[list[Any], Any]]:
        """Where vectors begin, `abreast` at a time, and then singly, with the mask of the lanes before `stop`."""
        builder, width = self.builder, abreast * self.lanes
        rest = builder.sub(stop, builder.urem(builder.sub(stop, whole(start)), _INT(width)))
        for t in self.each(start, rest, width):
            yield [self.plus(t, j * self.lanes) for j in range(abreast)], None
        for t in self.each(rest, stop, self.lanes):
            order = ir.VectorType(_SHORT, self.lanes)(list(range(self.lanes)))
            yield (
                [t],
                builder.icmp_signed("<", order, self.spread(builder.trunc(builder.sub(stop, t), _SHORT))),
            )

    def moved(self, address: Any, offset: Any) -> Any:
        """By so many bytes."""
        raw = self.builder.bitcast(address, cgutils.voidptr_t)
        return self.builder.bitcast(self.builder.gep(raw, [offset]), address.type)

    def _call(self, name: str, result: Any, *values: Any) -> Any:
        signature = ir.FunctionType(result, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), values)

    def _pointer(self, row: Any, t: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(row, [whole(t)]), self._vector.as_pointer())

    def load(self, row: Any, t: Any, mask: Any = None) -> Any:
        if mask is None:
            return self.builder.load(self._pointer(row, t), align=8)
        arguments = self._pointer(row, t), _SHORT(8), mask, self._vector(None)
        return self._call(f"llvm.masked.load.v{self.lanes}f64.p0", self._vector, *arguments)

    def store(self, value: Any, row: Any, t: Any, mask: Any = None) -> None:
        if mask is None:
            self.builder.store(value, self._pointer(row, t), align=8)
        else:
            arguments = value, self._pointer(row, t), _SHORT(8), mask
            self._call(f"llvm.masked.store.v{self.lanes}f64.p0", ir.VoidType(), *arguments)

    def fetch(self, row: Any, t: Any) -> None:
        """Ask the cache for a vector, if that is a whole line: narrower ones lose more than they gain by it.

        Its address need not exist.
        """
        if self.lanes < MOST_LANES:
            return
        address = self.builder.bitcast(self.builder.gep(row, [t]), cgutils.voidptr_t)
        self._call("llvm.prefetch.p0", ir.VoidType(), address, *map(_SHORT, (0, 2, 1)))

    def spread(self, number: Any) -> Any:
        number = _DOUBLE(number) if isinstance(number, float) else number
        first = self.builder.insert_element(ir.VectorType(number.type, self.lanes)(None), number, _SHORT(0))
        return self._picked(first, first, [0] * self.lanes)

    def _picked(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_SHORT, self.lanes)(list(lanes)))

    def _exchanged(self, a: Any, b: Any, run: int) -> list[Any]:
        """In runs of so many lanes, the even ones of both in turn, and the odd. Each is one quick instruction."""
        even = [j - run + self.lanes if j & run else j for j in range(self.lanes)]
        return [self._picked(a, b, [j + odd for j in even]) for odd in (0, run)]

    def interleaved(self, a: Any, b: Any, c: Any, d: Any) -> Iterator[Any]:
        """Four vectors that hold a lane of each in turn. Whole halves move first, as that is cheapest."""
        lanes, half = self.lanes, self.lanes // 2
        order = [j // 4 + j % 2 * lanes + j // 2 % 2 * half for j in range(2 * lanes)]
        for start in (0, half):
            halves = [start + j % half + j // half * lanes for j in range(lanes)]
            pair = self._picked(a, c, halves), self._picked(b, d, halves)
            yield from (self._picked(*pair, order[first : first + lanes]) for first in (0, lanes))

    def transposed(self, vectors: Sequence[Any]) -> Sequence[Any]:
        """Of as many vectors as they have lanes."""
        for run in self._runs:
            even, odd = zip(*map(self._exchanged, vectors[::2], vectors[1::2], repeat(run)), strict=True)
            vectors = even + odd
        return vectors

    def running(self, start: Any = None) -> Any:
        """A sum of vectors, from zero by default."""
        total = cgutils.alloca_once(self.builder, self._vector)
        self.builder.store(self._vector(None) if start is None else start, total)
        return total

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        """``a * b + c``."""
        return self._call(f"llvm.fmuladd.v{self.lanes}f64", self._vector, a, b, c)

    def turned(self, x: Any, y: Any, cos: Any, sin: Any) -> tuple[Any, Any]:
        """Both parts of ``(x + i y) (cos + i sin)``."""
        times = self.builder.fmul
        return self.fused(x, cos, self.builder.fneg(times(y, sin))), self.fused(y, cos, times(x, sin))

    def add(self, total: Any, a: Any, b: Any) -> None:
        """``total += a * b``."""
        self.builder.store(self.fused(a, b, self.builder.load(total)), total)

    def counter(self) -> Any:
        return cgutils.alloca_once_value(self.builder, _INT(0))

    def listed(self, chosen: Any, t: Any, out: Any, count: Any) -> None:
        """Append the places of the `chosen` lanes from t to unsigned 32-bit integers, and raise their `count`.

        A whole vector is written, from a table of all choices.
        """
        builder, lanes = self.builder, range(self.lanes)
        kind = ir.VectorType(_SHORT, self.lanes)
        rows = [kind(sorted(lanes, key=lambda j: ~bits >> j & 1)) for bits in range(1 << self.lanes)]
        table = cgutils.global_constant(builder, "choices", ir.ArrayType(kind, len(rows))(rows))
        bits, known = builder.zext(builder.bitcast(chosen, ir.IntType(self.lanes)), _INT), builder.load(count)
        places = builder.add(
            builder.load(builder.gep(table, [_INT(0), bits])), self.spread(builder.trunc(t, _SHORT))
        )
        builder.store(places, builder.bitcast(builder.gep(out, [known]), kind.as_pointer()), align=4)
        builder.store(builder.add(known, builder.ctpop(bits)), count)

    def totals(self, sums: Sequence[Any]) -> list[Any]:
        """Each running sum's lanes, added by pairs: in one order, however many sums there are."""
        vectors, lanes = [self.builder.load(total) for total in sums], self.lanes
        for run in self._runs:
            pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
            vectors = [self.builder.fadd(*self._exchanged(a, b, run)) for a, b in pairs]
        return [
            self.builder.extract_element(vectors[j // lanes], _SHORT(j % lanes)) for j in range(len(sums))
        ]
