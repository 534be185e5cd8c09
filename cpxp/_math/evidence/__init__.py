"""Think: the evidence for changes in a small panel. Here time runs along the last axis."""
