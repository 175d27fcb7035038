"""The HTML report: one file that needs no network."""

from loopwright.cli.report.page import Report

__all__ = ["Report"]
