"""Layer 1: labelled data, files, plots and the command line."""
