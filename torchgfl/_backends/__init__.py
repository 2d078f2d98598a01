"""The kernels: one protocol, its two implementations, and the choice between them."""
