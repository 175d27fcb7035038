"""Searching a sorted array, starting from the last answer."""

from __future__ import annotations

from loopwright.compose.compiler.llvm.assembly import Assembly


def search_function(assembly: Assembly, relation: str) -> str:
    """Declare the function that counts the entries in this relation to a number, and name it.

    It tries the interval of the last answer, then up to two found by interpolation search,
    which is exact on an even grid, and only then bisects. The array has two or more entries.
    """
    a, name = Assembly(1), f"@search_{relation}"
    with a.function(f"internal i64 {name}(ptr %a, i64 %stride, i64 %n, double %x, ptr %hint)"):

        def entry(index: str) -> str:
            return a.load(a.address("%a", a.offset(0, index, "%stride"), "double"))

        def answer(count: str, remembered: str) -> None:
            a.store(remembered, "%hint", "i64")
            a.leave("i64", count)

        last = a.let("sub i64 %n, 1")
        with a.when(a.compare(relation, entry(last), "%x")):
            a.leave("i64", "%n")
        with a.when(a.let(f"xor i1 {a.compare(relation, entry('0'), '%x')}, true")):
            a.leave("i64", 0)
        # The entry at `low` is in the relation, and the one at `high` is not.
        low, high = a.variable("i64", 0), a.variable("i64", last)
        guess = a.variable("i64", a.load("%hint", "i64"))
        with a.count(3):
            at = a.load(guess, "i64")
            after = a.let(f"add i64 {at}, 1")
            start, end = entry(at), entry(after)
            reached, passed = a.compare(relation, start, "%x"), a.compare(relation, end, "%x")
            with a.when(a.let(f"icmp ugt i1 {reached}, {passed}")):
                answer(after, at)
            for bound, keep, new in (
                (low, f"xor i1 {passed}, true", after),
                (high, f"or i1 {reached}, false", at),
            ):
                old = a.load(bound, "i64")
                a.store(a.let(f"select i1 {a.let(keep)}, i64 {old}, i64 {new}"), bound, "i64")
            past, width = a.arithmetic("fsub", "%x", start), a.arithmetic("fsub", end, start)
            away = a.arithmetic("fdiv", past, width)
            place = a.arithmetic("fadd", a.let(f"sitofp i64 {at} to double"), away)
            least = a.let(f"sitofp i64 {a.load(low, 'i64')} to double")
            most = a.let(f"sitofp i64 {a.offset(a.load(high, 'i64'), -1)} to double")
            place = a.select(a.compare("ogt", place, least), place, least)
            place = a.select(a.compare("olt", place, most), place, most)
            place = a.select(a.compare("ogt", place, a.number(0)), place, a.number(0))
            a.store(a.let(f"fptosi double {place} to i64"), guess, "i64")
        with a.forever() as done:
            left, right = a.load(low, "i64"), a.load(high, "i64")
            a.break_unless(a.let(f"icmp slt i64 {a.offset(left, 1)}, {right}"), done)
            middle = a.let(f"lshr i64 {a.let(f'add i64 {left}, {right}')}, 1")
            reached = a.compare(relation, entry(middle), "%x")
            a.store(a.let(f"select i1 {reached}, i64 {middle}, i64 {left}"), low, "i64")
            a.store(a.let(f"select i1 {reached}, i64 {right}, i64 {middle}"), high, "i64")
        final = a.load(high, "i64")
        positive = a.let(f"icmp sgt i64 {final}, 0")
        answer(final, a.let(f"select i1 {positive}, i64 {a.offset(final, -1)}, i64 0"))
        a.do("unreachable")
    assembly.declare(a.text().rpartition("\n")[0])
    return name
