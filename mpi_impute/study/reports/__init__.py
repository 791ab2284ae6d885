"""From the replicates of a study to its CSV files, Markdown and figures."""
