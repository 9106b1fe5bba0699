"""Priors on the signal that are learnt from the data, and the posterior that they give.

The likelihood is summarised (``local``) at a cautious estimate (``mode``), so that weighing a prior
costs few passes. One family of priors says that the spectrum is smooth (``_shrinkage``), the others
that the signal is made of a few shapes (``sparse``). ``members`` gives each family's posterior, and
``average`` weighs them by their evidence. All is in standard units.
"""
