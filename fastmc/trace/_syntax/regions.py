"""Runs a piece of the user's code down every side of its branches, and merges them at its end.

A region is a statement, an expression, a pass of a loop or a call. It runs once for each path
through it. After each, its variables are put back and the journal is undone. Then all that the
paths changed is set to a selection between their results, and the code after it sees one path. So
n branches in a row cost 2n runs, where forking the whole function would cost 2 ** n.

Paths that leave in different ways (one returns, another goes on) fork the region around this one.
A path that cannot be traced is an exit. If values do not merge, `MustFork` starts the trace again
with no region at that site, so that its branches merge at the end of the next one out, or never.
"""

import re
import weakref
from collections import deque
from collections.abc import Callable
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.data_array import Data, memory_of
from fastmc.trace._record.exceptions import ErrorWatch, explain, is_deliberate, is_handled
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._syntax.journal import UNBOUND, Global, Journal, MustFork, Site, contents, restore
from fastmc.trace._syntax.merge import ANYTHING, Merger, Unmergeable, select
from fastmc.trace._syntax.ragged import is_ragged

MOST_REGION_PATHS = 256
_MOST_FAILURES = 24  # paths that cannot be traced, before any that can
_MOST_REPEATED_WORK = 20_000  # operations and runs of regions, beyond a few times the longest path
_ACTS_FOR_USER = True

Variables = dict[str, CellType]


class Start(NamedTuple):
    """The state in which each path through a region begins."""

    site: Site
    variables: Variables
    values: list[Any]
    mark: int  # the length of the journal
    births: int
    exits: list[Node]
    draws: int


class Path(NamedTuple):
    """The state in which one of them ends."""

    signal: Any  # what the block gave, or the error that it raised
    is_exit: bool
    changes: dict[int, tuple[Any, Any]]  # by id, each changed object and its contents
    exits: Node
    draws: int

    @property
    def way_out(self) -> Any:
        return tuple if isinstance(self.signal, tuple) else self.signal


class Fork(NamedTuple):
    condition: Node
    yes: "Fork | Path"
    no: "Fork | Path"


def _paths(tree: Fork | Path) -> list[Path]:
    return [*_paths(tree.no), *_paths(tree.yes)] if isinstance(tree, Fork) else [tree]


def _fold(tree: Fork | Path, value: Callable[[Path], Any], merge: Callable[..., Any]) -> Any:
    if isinstance(tree, Path):
        return value(tree)
    yes, no = _fold(tree.yes, value, merge), _fold(tree.no, value, merge)
    if yes is ANYTHING or no is ANYTHING or yes is no:
        return no if yes is ANYTHING else yes
    return merge(tree.condition, yes, no)


class Regions:
    def __init__(self, recorder: Recorder, watch: ErrorWatch, forking: set[Site]) -> None:
        self.recorder, self.journal = recorder, Journal(recorder)
        self.forking = forking
        self.may_merge = True
        self.has_merged = False
        self._watch = watch
        self._runs = 0
        self._too_large: dict[Site, str] = {}
        self._forked_at: Site | None = None  # the latest site that left its branches unmerged
        self.dropped: dict[str, set[Site]] = {}  # variables left unbound, since they did not merge

    def merges_at(self, site: Site) -> bool:
        return self.may_merge and site not in self.forking

    def start(self, site: Site, variables: Variables) -> Start:
        recorder, journal = self.recorder, self.journal
        values = [contents(cell) for cell in variables.values()]
        mark, exits = len(journal.entries), recorder.exits.copy()
        return Start(site, variables, values, mark, journal.births, exits, recorder.draws)

    def require(self, loop: Any, name: str) -> Any:
        if (value := contents(loop.variables[name])) is UNBOUND:
            raise MustFork(*self.dropped[name])
        return value

    def attempt(self, block: Callable[..., Any], *args: Any) -> Any:
        """What the block gives, or the error that it raises."""
        try:
            signal = block(*args)
        except (Exception, Untraceable) as error:
            signal = error
        if self._watch.swallowed is not None:
            signal, self._watch.swallowed = Swallowed(self._watch.swallowed), None
        error_seen = signal.error if isinstance(signal, Swallowed) else signal
        name = isinstance(error_seen, NameError) and re.search(r"'(.*?)'", str(error_seen))
        if name and name[1] in self.dropped:
            raise MustFork(*self.dropped[name[1]])
        return signal

    def pass_on(self, signal: Any) -> Any:
        if isinstance(signal, Swallowed):
            self._watch.swallowed = signal.error
            raise signal.error
        if isinstance(signal, BaseException):
            raise signal
        return signal

    def run(self, site: Site, variables: Variables, block: Callable[..., Any], *args: Any) -> Any:
        """`block(*args)` gives a signal, which is a tuple if it carries a value."""
        recorder = self.recorder
        self._runs += 1
        if not self.merges_at(site):
            depth, earlier, self._forked_at = len(recorder.decisions), self._forked_at, None
            signal = self.attempt(block, *args)
            self._forked_at = self._forked_at or (
                site if len(recorder.decisions) > depth else earlier
            )
            return self.pass_on(signal)
        if site in self._too_large:
            raise Untraceable(self._too_large[site])
        first, longest, failures, has_result = self._work(), 0, 0, False
        start, before = self.start(site, variables), tuple(recorder.decisions.values())
        outer, depth = recorder.forced, len(before)
        paths: dict[tuple[bool, ...], Fork | Path] = {}
        conditions: dict[tuple[bool, ...], Node] = {}
        waiting: deque[tuple[bool, ...]] = deque([()])
        try:
            while waiting:
                forced = waiting.popleft()
                recorder.forced, recorder.index_depth = before + forced, -1
                undefined, work = len(recorder.undefined), self._work()
                signal = self.attempt(block, *args)
                if len(decisions := recorder.decisions) == depth and not paths:
                    return self.pass_on(signal)
                if marks := recorder.undefined[undefined:]:
                    here = recorder.active()
                    recorder.undefined[undefined:] = [
                        (x, here.to("both", y or 1.0)) for x, y in marks
                    ]
                overran = isinstance(signal, IndexError) and recorder.index_depth == len(decisions)
                made = [decisions.popitem() for _ in range(len(decisions) - depth)][::-1]
                route = tuple(taken for _, taken in made)
                paths[route] = self.end(start, signal)
                for step, (condition, _) in enumerate(made):
                    if conditions.setdefault(route[:step], condition) is not condition:
                        raise MustFork(site)
                    if overran and step >= len(forced) and step == len(made) - 1:
                        paths[*route[:step], True] = paths[route]  # as do all larger indices
                    elif step >= len(forced):
                        waiting.append((*route[:step], True))
                if len(made) < len(forced):
                    raise MustFork(site)
                has_result = has_result or not isinstance(signal, BaseException)
                failures += isinstance(signal, Untraceable)
                if failures > _MOST_FAILURES and not has_result:
                    return self.pass_on(signal)
                longest = max(longest, self._work() - work)
                is_slow = waiting and self._work() - first > 4 * longest + _MOST_REPEATED_WORK
                if is_slow or len(paths) + len(waiting) > MOST_REGION_PATHS:
                    raise Untraceable(self._too_large.setdefault(site, self._why_too_large()))
        finally:
            recorder.forced, recorder.index_depth = outer, -1
        for route in sorted(conditions, key=len, reverse=True):
            paths[route] = Fork(conditions[route], paths[*route, True], paths[*route, False])
        return self.pass_on(self.merge(start, paths[()]))

    def _work(self) -> int:
        return self._runs + self.recorder.operations

    def _why_too_large(self) -> str:
        if self._forked_at is None:
            place = self.recorder.forked_at
            return f"branches on the parameters{place} make too many paths"
        _, file, line, _ = self._forked_at
        return (
            f"the sides of a branch on the parameters at {file}, line {line} leave values that "
            "cannot be merged, such as arrays of different lengths, which makes too many paths"
        )

    def end(self, start: Start, signal: Any) -> Path:
        """Takes what a path has changed, and goes back to the start."""
        recorder, journal = self.recorder, self.journal
        entries = list(journal.changed_since(start.mark, start.births))
        if not self.may_merge or any(entry.undo is None for entry in entries):
            raise MustFork(start.site)
        self.has_merged = True
        changes = {id(cell): (cell, contents(cell)) for cell in start.variables.values()}
        for target, _ in entries:
            if isinstance(target, weakref.ref):
                target = target()
            elif isinstance(target, Data):
                try:
                    target = _overlay_ids(target)
                except Untraceable:
                    raise MustFork(start.site) from None
            if target is not None and id(target) not in changes:
                changes[id(target)] = target, contents(target)
        journal.undo(entries, start.mark)
        for cell, value in zip(start.variables.values(), start.values, strict=True):
            restore(cell, value)

        error = signal.error if isinstance(signal, Swallowed) else signal
        is_exit = isinstance(error, BaseException) and not (
            error is signal and is_deliberate(error) and is_handled(type(error))
        )
        if is_exit:
            recorder.exits.append(recorder.code_of(reason := explain(error)))
            if not is_deliberate(error):
                recorder.untraced.add(reason)
        path = Path(signal, is_exit, changes, recorder.take_exits(), recorder.draws)
        recorder.exits, recorder.draws = start.exits.copy(), start.draws
        recorder.decisions = recorder.decisions.copy()  # how `FloatFaults` tells a new path
        return path

    def merge(self, start: Start, tree: Fork | Path) -> Any:
        """Sets the state to that at the end of the paths, and gives their signal."""
        recorder, paths = self.recorder, _paths(tree)
        ways = list(dict.fromkeys(path.way_out for path in paths if not path.is_exit))
        if not ways:
            failures = (
                x
                for x in paths
                if not (isinstance(x.signal, Exception) and is_deliberate(x.signal))
            )
            return next(failures, paths[0]).signal
        recorder.exits = [_fold(tree, lambda path: path.exits, select)]
        recorder.draws = max(path.draws for path in paths)

        def is_taken(way: Any) -> bool:
            def truth(path: Path) -> Any:
                return (
                    ANYTHING if path.is_exit else recorder.graph.number(float(path.way_out == way))
                )

            return recorder.decide(_fold(tree, truth, select))

        way = next((way for way in ways[:-1] if is_taken(way)), ways[-1])

        def fold(value: Callable[[Path], Any], merge: Callable[..., Any]) -> Any:
            def counted(path: Path) -> Any:
                return value(path) if path.way_out == way and not path.is_exit else ANYTHING

            return _fold(tree, counted, merge)

        changed = {
            key: target
            for path in paths
            if path.way_out == way and not path.is_exit
            for key, (target, _) in path.changes.items()
        }
        merger = Merger(self.journal, start.site, start.births, changed, self.forking)
        try:
            # Arrays come first, since merging two of them reads what they hold.
            for target in sorted(changed.values(), key=lambda x: not isinstance(x, np.ndarray)):
                self._merge_object(start, target, merger, fold)
            is_call = start.site[0] == "function" and bool(recorder.untraced)
            return fold(self._returned if is_call else lambda path: path.signal, merger.values)
        except Unmergeable:
            raise MustFork(start.site) from None

    def _returned(self, path: Path) -> Any:
        """A guard after an exit is no bound on the parameters: the function may not reach it."""
        value = path.signal[0] if isinstance(path.signal, tuple) else None
        if path.exits.number == 0 or not isinstance(value, float):
            return path.signal
        node = path.exits.to("where", np.inf, value)
        return (Traced(self.recorder, node, ()),)

    def _merge_object(self, start: Start, target: Any, merger: Merger, fold: Any) -> None:
        journal, before = self.journal, contents(target)

        def final(path: Path) -> Any:
            return path.changes.get(id(target), (target, before))[1]

        if isinstance(target, np.ndarray):
            after = fold(final, merger.ids)
            positions = np.flatnonzero(after != before)
            journal.before_merge(target, positions)
            target.flat[positions] = after.flat[positions]
            self.recorder.writes += 1
        elif isinstance(target, CellType | Global):
            names = [name for name, cell in start.variables.items() if cell is target]
            merger.variable = "".join(names[:1])
            try:
                after = fold(final, merger.values)
            except Unmergeable:
                if not names:
                    raise
                # Most such variables are never read again. One that is raises a NameError.
                after = UNBOUND
                self.dropped.setdefault(names[0], set()).add(start.site)
            merger.variable = ""
            if not names:
                journal.before_change(target)
            restore(target, after)
        else:
            after = fold(final, _same_items if isinstance(target, set) else merger.items)
            if type(target) is not list and is_ragged(after):
                raise Unmergeable
            journal.replace(target, before, after)


class Swallowed(NamedTuple):
    """An error of the tracer's making, which the user's code caught."""

    error: BaseException


def _same_items(condition: Node, yes: list[Any], no: list[Any]) -> list[Any]:
    if set(yes) != set(no):
        raise Unmergeable
    return yes


def _overlay_ids(array: Data) -> Any:
    overlay = array.overlay()
    return memory_of(overlay.real.ids) if array.size else None
