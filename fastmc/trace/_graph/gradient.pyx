# cython: boundscheck=True, wraparound=True, cdivision=False, cpow=False, nonecheck=True
"""Reverse-mode differentiation, from graph to graph."""

from math import isfinite
from operator import itemgetter

import numpy as np

from fastmc.trace._graph.node import Untraceable, collector_paused

cimport cython

from fastmc.trace._graph.node cimport Node, live_nodes, reads_any
from fastmc.trace._graph.simplify cimport total


cdef enum:
    _EXTREME_DEPTH = 8  # how far back an infinity or a zero is looked for
    _LONG = 64
    _FEW_PIECES = 32

# Operations that pass an infinite operand on. Any other may make something finite of it.
cdef frozenset _KEEP_INFINITY = frozenset("add sub mul abs sqrt log log1p gammaln".split())
# Operations that reach infinity, or zero, from ordinary operands.
cdef frozenset _OVERFLOW = frozenset("exp expm1 sinh cosh power literal_power log_ndtr".split())
cdef frozenset _VANISH = frozenset("exp erfc share power where maximum minimum".split())
cdef frozenset _LOGARITHMS = frozenset("log log2 log10".split())

# For operations whose rule is 0 / 0 at some points, rule(node, all nodes) gives None or a node with
# nearby values where it is not. The gradient is taken there, and the value stays as it is.
NEARBY = {}


@collector_paused()
def gradient(Node output, inputs, weights=None):
    """The gradient of sum(weights * output) by each input. Random draws count as constants.

    Where the output is not finite, the gradient is unspecified.
    """
    cdef Node node
    graph, nodes = output.graph, live_nodes([output])
    if any([node.op in NEARBY for node in nodes]) and all([x.op == "input" for x in inputs]):
        output = _moved(output, nodes)
        nodes = live_nodes([output])
    cdef Backward backward = Backward(nodes, inputs)
    backward.add(output, weights or graph.fill(graph.number(1.0), output.size))
    for node in reversed(nodes):
        if node not in inputs and (adjoint := backward.adjoint(node)) is not None:
            backward.masked_now = node in backward.masked
            backward.saturated_now = node in backward.saturated
            if node.primitive.vjp is None:
                backward.add_partials(node, adjoint)
            else:
                node.primitive.vjp(backward, node, adjoint)
    return [backward.adjoint(x) or graph.fill(graph.number(0.0), x.size) for x in inputs]


def _moved(output, nodes):
    """Comparisons and other steps keep the true values, so that no branch changes."""
    new = {}
    for node in nodes:
        result = node
        if not node.primitive.zero_derivative and not new.keys().isdisjoint(node.args):
            result = node.graph.remake(node, [new.get(arg, arg) for arg in node.args])
        if result.op in NEARBY:
            result = NEARBY[result.op](result, nodes) or result
        if result is not node:
            new[node] = result
    return new.get(output, output)


def jacobian(Node output, Node x):
    """The (output.size, x.size) matrix of derivatives."""
    graph = output.graph
    rows = [gradient(graph.slice(output, row, 1), [x])[0] for row in range(output.size)]
    return graph.concat(rows)


@cython.final
cdef class _Extremes:
    """Which nodes may well hold a zero, or something not finite, where the output is finite.

    This is a judgement of what happens in models, and no proof: a guard costs time in every run.
    So a scalar does not count towards an array, and nor does the exponential of a bare parameter.
    """

    cdef dict zeros, infinities

    def __init__(self):
        self.zeros, self.infinities = {}, {}

    cdef bint may_vanish(self, Node x, int depth) except -1:
        cdef Node arg
        if (found := self.zeros.get(x)) is not None:
            return found
        if x.op == "const":
            found = x.number == 0 if x.size == 1 else not x.graph.values(x).all()
        elif x.op in _VANISH or x.primitive.is_boolean or (x.op == "sub" and x.size > 1):
            found = not _is_positive_parameter(x)
        elif not depth:
            return False
        elif x.op == "add":
            found = self.may_vanish(x.args[0], depth - 1) and self.may_vanish(x.args[1], depth - 1)
        else:
            found = False
            for arg in x.args[:1] if x.op == "div" else x.args:
                found = found or (_counts(arg, x) and self.may_vanish(arg, depth - 1))
        self.zeros[x] = found
        return found

    cdef bint may_be_infinite(self, Node x, int depth) except -1:
        cdef Node arg
        if (found := self.infinities.get(x)) is not None:
            return found
        if x.op == "const":
            found = not isfinite(x.number if x.size == 1 else np.abs(x.graph.values(x)).max())
        elif x.op in _OVERFLOW:
            found = not _is_positive_parameter(x)
        elif not depth or x.primitive.is_boolean:
            return False
        else:
            found = x.op == "div" or x.op in _LOGARITHMS
            found = found and _counts(x.args[-1], x) and self.may_vanish(x.args[-1], _EXTREME_DEPTH)
            for arg in x.args:
                found = found or (_counts(arg, x) and self.may_be_infinite(arg, depth - 1))
        self.infinities[x] = found
        return found


cdef bint _counts(Node arg, Node x) except -1:
    return arg.size > 1 or x.size == 1 or arg.op == "const" or not x.primitive.is_elementwise


cdef bint _is_positive_parameter(Node x) except -1:
    if x.op != "exp":
        return False
    cdef Node source = x.args[0]
    return (source.args[0] if source.op == "slice" else source).op == "input"


def _add_overlapping(list pieces):
    """Pieces that overlap, added up over their own stretch rather than over the whole array."""
    cdef Node piece
    apart = []
    for start, piece in pieces:
        if apart and start < apart[-1][0] + apart[-1][1].size:
            first, earlier = apart.pop()
            size = max(earlier.size, start - first + piece.size)
            start, piece = first, _padded(earlier, 0, size) + _padded(piece, start - first, size)
        apart.append((start, piece))
    return apart


def _padded(Node piece, Py_ssize_t start, Py_ssize_t size):
    graph, zero, after = piece.graph, piece.graph.number(0.0), size - start - piece.size
    parts = [graph.fill(zero, start)] if start else []
    return graph.concat([*parts, piece, *([graph.fill(zero, after)] if after else [])])


@cython.final
cdef class Backward:
    """Adjoints as they accumulate.

    An adjoint is masked if it can be exactly zero because a selection did not take that element.
    The element may then be NaN, so a product with the adjoint has to stay zero regardless.

    It is saturated if it has come back through a function that levels off, as 1 / (1 + exp(x))
    does. It is zero where the element is infinite, and needs the same care, but only in products
    with partial derivatives that may be infinite too.
    """

    cdef readonly set active  # the nodes through which the output depends on the inputs
    cdef set masked, saturated
    cdef _Extremes extremes
    cdef dict whole, slices
    cdef readonly dict results  # of a node with several, the adjoints of those that have one
    cdef readonly bint masked_now, saturated_now

    def __init__(self, list nodes, inputs):
        cdef Node node
        self.active = set(inputs)
        for node in nodes:
            if not node.primitive.zero_derivative and reads_any(node, self.active):
                self.active.add(node)
        self.whole = {}
        self.slices = {}
        self.results = {}
        self.masked, self.saturated, self.extremes = set(), set(), _Extremes()
        self.masked_now = self.saturated_now = False

    cpdef add(self, Node node, Node part, bint masked=False):
        if node not in self.active:
            return
        if node.size < part.size:
            part = total(part, 0)
        earlier = self.whole.get(node)
        self.whole[node] = part if earlier is None else earlier + part
        if masked or self.masked_now:
            self.masked.add(node)
        if self.saturated_now:
            self.saturated.add(node)

    cpdef add_lazily(self, Node node, part, bint masked=False):
        if node in self.active:
            self.add(node, part(), masked)

    def add_mixed(self, Node node, Node adjoint, part):
        """For matrix operations, which mix elements and so can be masked only as a whole."""
        if self.masked_now and node in self.active:
            self.add(node, total(adjoint.to("abs"), 0).to("where", part(), 0.0))
        else:
            self.add_lazily(node, part)

    cpdef Node product(self, Node adjoint, partial):
        is_guarded = self.masked_now or (
            self.saturated_now
            and isinstance(partial, Node)
            and _counts(partial, adjoint)
            and self.extremes.may_be_infinite(partial, _EXTREME_DEPTH)
        )
        return adjoint.to("mul_unless_zero" if is_guarded else "mul", partial)

    cpdef add_partials(self, Node node, Node adjoint):
        """The rule of an elementwise operation."""
        if not node.primitive.partials:
            raise Untraceable(f"{node.op} has no derivative")
        if node.op == "mul" and node.args[0] is node.args[1]:
            self.add(node.args[0], self.product(adjoint * 2.0, node.args[0]))
            return
        if node.op == "exp" and self.saturated_now:  # even that of a bare parameter
            self.add(node.args[0], adjoint.to("mul_unless_zero", node))
            return
        for arg, partial in zip(node.args, node.primitive.partials, strict=False):
            if partial is not None and arg in self.active:
                if node.op not in _KEEP_INFINITY and (node.op != "div" or arg is node.args[1]):
                    self.saturated.add(arg)
                if node.op == "div" and arg is not node.args[0]:
                    # In this order, since the partial of 1 / b overflows long before 1 / b does.
                    self.add(arg, self.product(self.product(adjoint, node), -(1 / arg)))
                    continue
                slope = partial(node, *node.args)
                if isinstance(slope, float):
                    self.add(arg, adjoint if slope == 1 else adjoint * slope)
                else:
                    self.add(arg, self.product(adjoint, slope), node.op == "mul_unless_zero")

    def add_slice(self, Node node, Node adjoint):
        """The rule of a slice. All slices of one array are later joined in one go."""
        self.slices.setdefault(node.args[0], []).append((node.params.start, adjoint))
        if self.masked_now:
            self.masked.add(node.args[0])
        if self.saturated_now:
            self.saturated.add(node.args[0])

    cdef Node adjoint(self, Node node):
        self.masked_now = self.saturated_now = False
        if node in self.slices:
            self._add_slices(node, sorted(self.slices.pop(node), key=itemgetter(0)))
        return self.whole.get(node)

    def _add_slices(self, Node node, list pieces):
        graph = node.graph
        zero = graph.number(0.0)
        if node.size >= _LONG and len(pieces) <= _FEW_PIECES:
            pieces = _add_overlapping(pieces)
        for _ in range(3):  # a few layers of slices that do not overlap
            parts, overlapping, end, gaps = [], [], 0, False
            for start, piece in [*pieces, (node.size, None)]:
                if start < end and piece is not None:
                    overlapping.append((start, piece))
                    continue
                if start > end:
                    parts.append(graph.fill(zero, start - end))
                    gaps = True
                if piece is not None:
                    parts.append(piece)
                    end = start + piece.size
            self.add(node, graph.concat(parts), gaps)
            if not (pieces := overlapping):
                return
        positions = np.concatenate([np.arange(at, at + piece.size) for at, piece in pieces])
        values = graph.concat([piece for _, piece in pieces])
        self.add(node, graph.scatter(values, positions, node.size), True)
