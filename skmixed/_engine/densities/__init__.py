"""From a family's log density, written once in NumPy's notation, to kernels of its derivatives."""
