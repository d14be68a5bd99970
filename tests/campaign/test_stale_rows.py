"""Results that come back after the cases were edited."""

import pytest
from case_studies import COLD, HOT, MILD, TWO_CASES, linear, with_cases
from helpers import cube

from prefect_uq import Campaign, InputError, revise
from prefect_uq.campaign.ask_tell import loop_of
from prefect_uq.campaign.tables.reading import read_results

pytestmark = pytest.mark.slow


def study_of(cases):
    """A number in place of the cases is the value of a constant."""
    if isinstance(cases, dict):
        return with_cases(cases, design={"size": 8})
    constant = {"T": {"distribution": "constant", "value": cases}}
    return with_cases({}, cube() | constant, design={"size": 8})


def asked(cases, folder):
    """Return the campaign, its wanted runs with results, and the values of each run number."""
    points = (campaign := Campaign(study_of(cases), folder)).ask()
    runs = loop_of(campaign).wanted()
    values = dict(zip(runs, loop_of(campaign).input_values(runs)["T"], strict=True))
    return campaign, points.assign(y=linear(points)), values


@pytest.mark.parametrize(
    "edits",
    [
        [TWO_CASES, {"cold": COLD, "hot": MILD}],
        [TWO_CASES, {"cold": HOT, "hot": COLD}],
        [TWO_CASES, {"cold": COLD, "old": HOT}, {"cold": COLD, "old": HOT, "hot": MILD}],
        [{"hot": HOT}, 2],
        [3, {"mild": MILD}],
    ],
    ids=["changed", "swapped", "name used again", "to a constant", "from a constant"],
)
def test_a_result_is_never_taken_for_that_of_other_values(tmp_path, edits):
    folder, path = tmp_path / "study.uq", tmp_path / "results.csv"
    _, old, old_values = asked(edits[0], folder)
    for cases in edits[1:]:
        revise(study_of(cases), folder)
        campaign, new, values = asked(cases, folder)
    # Folders, jobs and flow runs are known by these numbers.
    assert all(values.get(run, T) == T for run, T in old_values.items())
    with pytest.raises(InputError, match=r"before the cases were edited.*Add the column T"):
        campaign.tell(old.filter(["case", "y"]))
    with pytest.raises(InputError, match="before the cases were edited"):
        campaign.import_runs(old.drop(columns="T"))
    old.to_csv(path)
    with pytest.raises(InputError, match=r"edited|no one case"):
        campaign.tell(read_results(path, study_of(cases), folder)[0])
    assert len(campaign.ask()) == len(new)
    new[1:].filter(["case", "T", "y"]).to_csv(path)
    campaign.tell(read_results(path, study_of(cases), folder)[0])
    assert len(campaign.ask()) == 1


def test_a_name_that_has_kept_its_values_is_enough(tmp_path):
    _, old, _ = asked(TWO_CASES, tmp_path)
    revise(edited := study_of({"cold": COLD, "hot": MILD}), tmp_path)
    (campaign := Campaign(edited, tmp_path)).tell(old[old.case == "cold"][["case", "y"]])
    assert set(campaign.ask().case) == {"hot"}
