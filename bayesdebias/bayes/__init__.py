"""The only code that imports PyMC, PyTensor or ArviZ, and only when first needed."""
