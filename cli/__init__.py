"""The `loopwright` command and its HTML report."""

from loopwright.cli.app import main

__all__ = ["main"]
