"""A campaign's surrogates as one ONNX file. docs/surrogate-file.md describes it.

`inputs.py` turns the user's values into the surrogates' points, `metadata.py` describes the file,
and `writing.py` puts it together. Only `encoding.py` needs the onnx package.
"""
