"""The options of ``mrakit fit``."""

from argparse import ArgumentParser

from mrakit.cli._arguments.methods import (
    add_method_arguments,
)
from mrakit.cli._arguments.output import add_output_arguments
from mrakit.cli._arguments.reading import add_input_arguments

SUMMARY = "recover the signal and each row's shift from a file"
USAGE = "FILE... [-o DIR] [--auto] [--method M] [--noise-std S] [--json] [options]"
EXAMPLES = """
  mrakit fit pulses.csv --auto -o results
  mrakit fit pulses.npz --method mca --noise-std 0.5 --json
  mrakit fit trials.mat --key Y --transpose --init template.txt
  mrakit fit pulsar.npy --aligner subsample --fit-gain --noise-model per_row
  mrakit fit beats.xlsx --aligner window --max-shift 25 --fit-baseline -o results --aligned
  mrakit fit stars.csv --missing ignore --fit-gain --n-components 2
  mrakit fit cells.npy --image-shape 48x64
  mrakit fit frames.tif --no-wrap --subsample --max-shift 4,8 --fit-pattern
  mrakit fit movie.tif --no-wrap --subsample -o results --aligned tif
  mrakit fit particles.star --aligner projection --bin-to 32 --max-shift 2 -o results
  mrakit fit epochs.npy --channels --region 40:90 --max-shift 12 --noise-model colored,per_row
  mrakit fit spectra.mat --fit-phase --subsample
  mrakit fit scope.csv --transpose
  mrakit fit trials.csv --long trial,t,value --missing-value -9999 --missing ignore
  mrakit fit shots/ --sample-interval 2ns
  gzip -dc pulses.csv.gz | mrakit fit -
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_output_arguments(parser, written="the signal, shifts, summary, model and figure")
    add_method_arguments(parser)
    add_input_arguments(parser)
