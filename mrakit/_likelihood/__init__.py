"""The likelihood of signals, with all that is unknown about each row summed out.

A ``State`` holds what a fit has learnt, and ``e_step`` turns it and the rows into ``Sums``. The row
model is a set of ``parts``: among them one for each kind of ``noise`` and each prior on ``shifts``.
All is in standard units.
"""
