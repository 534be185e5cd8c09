"""Read and reduce: from data of any size to a small panel."""
