"""Several processes use one pool at once, and check all that they read against a plain copy.

Every change is announced in a history before it starts, and again when it has returned. Each process replays the
history into its own plain copy. Changes in one directory take turns, but reads take no lock, so they overlap the
changes. A read may show the old or the new bytes of a change that it overlaps, and must show every earlier change.
A change that was made on the tier, outside the pool, has the time to show that docs/semantics.md gives it.

    plain.py      the plain copy of a file and of a name, and which results they allow
    appends.py    a log to which all processes append at once
    directory.py  one directory under test, and its shared history
    access.py     the ways to read and write an open file
    reader.py     the operations that check the pool
    writer.py     the operations that change it, from inside and outside
    worker.py     what one process does in one round
    __main__.py   the command line, the rounds, and the count of what was exercised
"""
