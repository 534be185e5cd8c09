"""Layer 2: simulated designs and batched replications."""
