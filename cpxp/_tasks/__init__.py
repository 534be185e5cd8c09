"""Layer 3: validate, choose the backend, call the mathematics, and build the result."""
