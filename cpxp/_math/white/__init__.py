"""The short path: steps in white Gaussian noise, which have a closed form, and the checks of that model."""
