"""Invert the bispectrum: the measured moments, the solvers for the phases, the amplitudes."""
