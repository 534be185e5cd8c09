"""The one noise model, which `locate`, `detect` and `segment` share. Here time runs along the last axis."""
