"""The options of ``mrakit demo``."""

from argparse import ArgumentParser

from mrakit.cli._arguments.output import add_output_arguments

SUMMARY = "recover a pulsar's profile from bundled gamma-ray photon counts"
USAGE = "[-o DIR] [--json] [options]"
EXAMPLES = """
  mrakit demo            write the results into a new temporary folder
  mrakit demo -o pulsar  write them into ./pulsar
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's options."""
    add_output_arguments(parser, written="what mrakit fit writes")
