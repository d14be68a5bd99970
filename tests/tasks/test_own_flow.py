"""The public tasks, in a flow that the user has written."""

import pytest
from helpers import wait_for
from prefect_ways import assert_same_as_without_prefect, copy_examples, python
from servers import post, query

from prefect_uq import InputError
from prefect_uq.tasks import ask


@pytest.mark.slow
def test_it_gives_the_same_decisions_artifacts_and_event(tmp_path, server):
    copy_examples(tmp_path)
    assert "Converged" in python("own_flow.py", cwd=tmp_path)
    assert_same_as_without_prefect(tmp_path / "own.uq")
    assert (tmp_path / "own.uq/report.html").exists()
    (run,) = query(server, "flow_runs", flows={"name": {"any_": ["my-campaign"]}})
    of_run = {"flow_runs": {"id": {"any_": [run["id"]]}}}

    def steps():
        return {task["name"].split("-")[0] for task in query(server, "task_runs", **of_run)}

    wait_for(lambda: steps() >= {"ask", "design", "solve", "tell", "check", "finish"})
    artifacts = query(server, "artifacts", **of_run)
    assert {one["key"] for one in artifacts} == {"own-progress", "own-convergence", "own-indices"}
    assert [one["data"] for one in artifacts if one["key"] == "own-progress"] == [100]
    chosen = {
        "event": {"name": ["prefect-uq.campaign.converged"]},
        "resource": {"labels": {"prefect.resource.name": "own"}},
    }
    assert wait_for(lambda: post(f"{server}/events/filter", {"filter": chosen})["total"]) == 1


def test_a_study_in_place_of_a_campaign_is_explained():
    with pytest.raises(InputError, match="takes a Campaign, not str"):
        ask.fn("study.toml")
