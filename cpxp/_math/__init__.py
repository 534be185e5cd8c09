"""Layer 4: the mathematics, as Array API functions of static shape."""
