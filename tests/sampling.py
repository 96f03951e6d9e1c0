"""Taking a share of a test's cases, where compiling every pairing would cost too much."""

import collections


def left_out(items, default):
    """The cases that `one_in(n, turn)` drops: the test's own mark, or else `default`.

    A case is kept if the positions of its parameters add up to the turn, modulo n. So with two
    parameters, each value of either is still met. Every test keeps at least one case.
    """
    tests = collections.defaultdict(list)
    for item in items:
        if hasattr(item, "callspec"):
            tests[item.nodeid.partition("[")[0]].append(item)
    dropped = []
    for cases in tests.values():
        mark = cases[0].get_closest_marker("one_in")
        n, turn = (*mark.args, 0)[:2] if mark else default
        sums = _positions(cases)
        kept = {case for case, total in zip(cases, sums, strict=True) if total % n == turn}
        dropped += [case for case in cases if case not in (kept or cases[:1])]
    return dropped


def _positions(cases):
    seen = collections.defaultdict(dict)
    return [
        sum(
            seen[name].setdefault(id(value), len(seen[name]))
            for name, value in case.callspec.params.items()
        )
        for case in cases
    ]
