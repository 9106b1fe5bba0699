"""The estimators. Import them from ``mrakit``."""

from mrakit.estimators._auto import AutoAlignment
from mrakit.estimators._bayes import EmpiricalBayesAlignment
from mrakit.estimators._bispectrum import BispectrumInversion
from mrakit.estimators._em import ExpectationMaximization
from mrakit.estimators._mca import MomentConstrainedAlignment
from mrakit.estimators._mixture import AlignmentMixture
from mrakit.estimators._oracle import OracleAverage
from mrakit.estimators._semidefinite import SemidefiniteAlignment
from mrakit.estimators._synchronization import AngularSynchronization
from mrakit.estimators._template import TemplateAlignment

__all__ = [
    "AlignmentMixture",
    "AngularSynchronization",
    "AutoAlignment",
    "BispectrumInversion",
    "EmpiricalBayesAlignment",
    "ExpectationMaximization",
    "MomentConstrainedAlignment",
    "OracleAverage",
    "SemidefiniteAlignment",
    "TemplateAlignment",
]
