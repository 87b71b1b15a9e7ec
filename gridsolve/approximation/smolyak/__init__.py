"""Smolyak's sparse polynomials, in the form of Judd, Maliar, Maliar and Valero (2014)."""
