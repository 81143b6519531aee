"""Small changes to a sequence of rows, for a search to try."""

import random

Rows = tuple[int, ...]


def swap(rows: Rows, count: int, generator: random.Random) -> Rows:
    """`count` is the number of the graph's rows."""
    changed, (one, other) = list(rows), generator.choices(range(len(rows)), k=2)
    changed[one], changed[other] = rows[other], rows[one]
    return tuple(changed)


def move(rows: Rows, count: int, generator: random.Random) -> Rows:
    changed, (source, target) = list(rows), generator.choices(range(len(rows)), k=2)
    changed.insert(target, changed.pop(source))
    return tuple(changed)


def insert(rows: Rows, count: int, generator: random.Random) -> Rows:
    place = generator.randint(0, len(rows))
    return *rows[:place], generator.randrange(count), *rows[place:]


def drop(rows: Rows, count: int, generator: random.Random) -> Rows:
    place = generator.randrange(len(rows))
    return rows[:place] + rows[place + 1 :] or rows


def replace(rows: Rows, count: int, generator: random.Random) -> Rows:
    place = generator.randrange(len(rows))
    return *rows[:place], generator.randrange(count), *rows[place + 1 :]


EDITS = swap, move, insert, drop, replace
