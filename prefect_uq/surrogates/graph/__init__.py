"""Surrogates as graphs of ONNX operators, which other programs can evaluate.

`tensors.py` records arithmetic, `tables.py` holds functions for which ONNX has no operator, and
`points.py` turns input values into a surrogate's coordinates. Each model then adds its own part, in
the `graph` method beside its `predict`. Nothing here needs the onnx package.
"""
