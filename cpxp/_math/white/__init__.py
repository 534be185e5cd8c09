"""The short path: the model with white Gaussian noise and one step, where it has a closed form, and its
checks.
"""
