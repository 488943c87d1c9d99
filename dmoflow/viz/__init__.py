"""Pictures, the explorer and the QC report."""
