"""The study and model that `prefect-uq init` writes."""

import json
import keyword
from itertools import chain, count
from pathlib import Path

from prefect_uq.errors import InputError
from prefect_uq.files.writing import write_file
from prefect_uq.study import salib
from prefect_uq.study.model import Study
from prefect_uq.study.writing import table_lines

# The template of the study file.
_STUDY = """\
# Check it with `prefect-uq check`, and start or resume it with `prefect-uq run`.
seed = 1  # fixes the whole design

[inputs]
# Distributions: uniform, loguniform, normal, lognormal, triangular, gumbel, weibull, integer,
# categorical, constant, seed, or any name from scipy.stats.
{inputs}

[simulator]
function = {function}
# For a program instead, which reads inputs.json and writes outputs.json:
# command = ["python3", "{{{{ study_dir }}}}/solver.py"]
outputs = [{output}]
# timeout = 3600  # seconds for one attempt
# retries = 1

[stop]
index_error = 0.02  # until every 95% interval lies this close to its Sobol' index
max_runs = {max_runs}

[sensitivity]
second_order = false
{groups}"""

# The inputs of the default example, a cantilever beam.
_BEAM = """\
load    = { distribution = "lognormal", mean = 1000, std = 150, units = "N" }
length  = { distribution = "uniform", low = 1.9, high = 2.1, units = "m" }
modulus = { distribution = "normal", mean = 210e9, std = 10e9, units = "Pa" }
width   = { distribution = "triangular", low = 0.049, mode = 0.05, high = 0.051, units = "m" }
height  = { distribution = "normal", mean = 0.1, std = 0.003, units = "m" }"""

# The model of the default example.
_BEAM_MODEL = '''\
def simulate(load, length, modulus, width, height):
    """A cantilever's tip deflection. Replace this with a call to your own simulator."""
    inertia = width * height**3 / 12
    return {"deflection": load * length**3 / (3 * modulus * inertia)}
'''

# The template of the placeholder model for inputs that come from a SALib parameter file.
_SUM_MODEL = '''\
def simulate({arguments}):
    """The sum of the inputs. Replace this with a call to your own simulator."""
    return {{{output}: sum({values})}}
'''


def write_starter(name: Path, parameter_file: Path | None) -> tuple[Path, Path]:
    """Write NAME.toml and its model, and return their paths. Existing files are refused.

    The inputs come from the SALib `parameter_file` if one is given, or else from the beam example.
    """
    if name.name in ("", ".."):
        name = name / "study"
    study = name if name.suffix == ".toml" else name.with_name(f"{name.name}.toml")
    model = study.with_name("model.py" if study.stem == "study" else f"{study.stem}_model.py")
    for path in (study, model):
        if path.exists():
            raise InputError(f"{path}: exists already. Choose another name: prefect-uq init NAME")
    parts = {"inputs": _BEAM, "output": '"deflection"', "groups": "", "max_runs": "256"}
    code = _BEAM_MODEL
    if parameter_file:
        parts, code = _from_salib(parameter_file)
    study.parent.mkdir(parents=True, exist_ok=True)
    write_file(model, code)
    function = json.dumps(f"{model.name}:simulate", ensure_ascii=False)
    write_file(study, _STUDY.format(function=function, **parts))
    return study, model


def _from_salib(path: Path) -> tuple[dict[str, str], str]:
    """Read a SALib parameter file, and return the fields of `_STUDY` and the model's source."""
    problem = salib.read_parameter_file(path)
    taken = {name.casefold() for name in problem["names"]}
    # The output gets the first of these names that no input has.
    candidates = chain(("y", "response", "simulator_output"), (f"y{k}" for k in count(1)))
    output = next(name for name in candidates if name not in taken)
    try:
        study = Study(problem, {"outputs": [output]})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    groups = study.sensitivity.groups
    parts = {
        "inputs": table_lines({name: item.spec for name, item in study.inputs.items()}),
        "output": f'"{output}"',
        "groups": table_lines({"groups": groups}) + "\n" if groups else "",
        "max_runs": "512",
    }
    # The model lists its arguments by name only if every input's name can be a Python argument.
    arguments, values = "**inputs", "inputs.values()"
    if all(
        n.isascii() and n.isidentifier() and not keyword.iskeyword(n) and n != "sum"
        for n in study.inputs
    ):
        arguments = ", ".join(study.inputs)
        values = f"[{arguments}]"
    return parts, _SUM_MODEL.format(arguments=arguments, values=values, output=parts["output"])
