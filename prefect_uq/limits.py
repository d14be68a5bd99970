"""Sizes past which input is refused at once. docs/study-file.md lists them."""

INPUTS = 200
OUTPUTS = 100
CATEGORIES = 100
RUNS = 1_000_000
GROUP_SIZE = 4096
OUTPUT_ELEMENTS = 100_000
WORKERS = 4096
NAME_LENGTH = 100
STUDY_BYTES = 4 * 2**20
FILE_BYTES = 256 * 2**20
