"""The largest sizes that are accepted from a user. docs/study-file.md lists them."""

# The most inputs in a study.
INPUTS = 200
# The most outputs in a study.
OUTPUTS = 100
# The most entries in a study's [probabilities] table.
PROBABILITIES = 100
# The most entries in a study's [constraints] table.
CONSTRAINTS = 100
# The most entries in a study's [cases] table.
CASES = 100
# The least share of the inputs' distribution that the constraints may leave. The design stores a
# row for each point that it tries, so this much makes a thousand rows for each run.
MIN_ALLOWED_SHARE = 0.001
# The most values of a categorical input.
CATEGORIES = 100
# The most runs that a campaign makes, and also the most that it imports.
RUNS = 1_000_000
# The most rows in one group of the design.
GROUP_SIZE = 4096
# The most elements of one array output.
OUTPUT_ELEMENTS = 100_000
# The most measurements of one output in one file or list.
MEASUREMENTS = 100_000
# The most runs in progress at once.
WORKERS = 4096
# The most characters in a name, such as that of an input or an output.
NAME_LENGTH = 100
# The most characters in a formula.
FORMULA_LENGTH = 10_000
# The most levels of operators, functions and subscripts within one another in a formula.
FORMULA_DEPTH = 50
# The most comparisons in a condition.
COMPARISONS = 32
# The largest study file or SALib parameter file, in bytes.
STUDY_BYTES = 4 * 2**20
# The largest table, template or output file, in bytes.
FILE_BYTES = 256 * 2**20
