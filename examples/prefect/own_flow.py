"""Write the campaign's flow yourself, and make the runs in any way."""

import pandas as pd
from model import solve
from prefect import flow, task

from prefect_uq import Campaign
from prefect_uq.tasks import ask, finish, tell


@flow
def my_campaign():
    campaign = Campaign("function.toml", "own.uq")
    while len(points := ask(campaign)):
        outputs = task(solve).map(points["load"].tolist(), points["height"].tolist()).result()
        tell(campaign, pd.DataFrame(outputs, index=points.index))
    return finish(campaign)


if __name__ == "__main__":
    print(my_campaign())
