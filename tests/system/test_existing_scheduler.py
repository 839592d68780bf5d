import pytest
from distributed import LocalCluster
from execution.platforms.runs import PATIENCE, Project

import nested_dask as nd
from nested_dask._execution.platforms import tls
from nested_dask._interface.api.submit import was_submitted


def test_a_run_on_an_existing_scheduler_can_be_tightened_after_its_end(tmp_path):
    keys = 'tls_ca_file = "tls.crt"\ntls_cert = "tls.crt"\ntls_key = "tls.key"'
    project = Project(
        tmp_path, f'scheduler_file = "dask.json"\n{keys}', goal="[target]\nrmse = 3e-2\n"
    )
    with pytest.raises(nd.InputError, match="there is no file"):
        nd.submit(project.path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls"}
    found = {"scheduler_file": str(project.folder / "dask.json"), "dashboard": False}
    options |= {"n_workers": 1, "processes": False, "scheduler_kwargs": found}
    with (
        tls.keys_in(project.folder),
        LocalCluster(security=tls.security_in(project.folder), **options),
    ):
        run = nd.submit(project.path)
        assert run.wait(PATIENCE).converged
        assert was_submitted(project.store)
        run.tighten(8e-3)
        assert run.wait(PATIENCE).rmse <= 8e-3
