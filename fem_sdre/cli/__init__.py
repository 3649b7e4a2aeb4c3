"""The fem-sdre command."""

from fem_sdre.cli.command import main as main
