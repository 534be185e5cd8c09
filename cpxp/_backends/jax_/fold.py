"""The fold under JAX."""

from ..folds import Folder


class ScanFolder(Folder):
    pass
