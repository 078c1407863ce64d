"""One file for each way that a tool or a data set saves a run."""
