"""Watching rows as they arrive. `docs/methods.md` gives the formulas.

Each row becomes innovations (`forecast`), those become about independent series of unit variance (`scale`),
and their sums over a few recent windows are scored (`windows`). `learn` fits all that to a history, and
`watch` takes one row through it.
"""
