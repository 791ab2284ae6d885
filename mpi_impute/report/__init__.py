"""One self-contained page about a result, for someone who did not run the job."""

from mpi_impute.report.page import render_report

__all__ = ["render_report"]
