"""The estimator of Kaul, Fotopoulos, Jandhyala and Safikhani, and the benchmark that they set it against."""
