import numpy as np
import pytest
from helpers import cube, stored

from prefect_uq import Campaign, InputError, Study


@pytest.mark.slow
@pytest.mark.parametrize("output", [{}, {"dimension": "t", "coordinates": [0, 1]}])
def test_an_array_may_come_as_the_columns_of_an_export(tmp_path, output):
    study = Study(cube(), {"outputs": {"v": output}}, design={"size": 8}, seed=1)
    points = (campaign := Campaign(study, tmp_path)).ask()
    table = points.assign(**{"v[1]": points.b, "v[0]": points.a})
    with pytest.raises(InputError, match="columns of v must hold numbers"):
        campaign.tell(table.assign(**{"v[1]": "high"}))
    campaign.tell(table[:4])
    assert campaign.import_runs(table[4:]) == 4
    assert np.allclose(stored(tmp_path)["outputs/v"][:4], points[:4])
    assert np.allclose(stored(tmp_path)["imported/outputs/v"], points[4:])
