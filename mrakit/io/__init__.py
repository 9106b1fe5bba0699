"""Read observations from files, and save and load fitted estimators."""

from mrakit.io._reading import read_ctf, read_observations
from mrakit.io._saved.models import load_model, save_model

__all__ = ["load_model", "read_ctf", "read_observations", "save_model"]
