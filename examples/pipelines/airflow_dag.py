"""Screen each day's data from Airflow 3. The JSON summary becomes the task's XCom value."""

import os
from datetime import datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG("screening", schedule="30 2 * * *", start_date=datetime(2026, 1, 1), catchup=False):
    BashOperator(
        task_id="screen",
        bash_command="exec fkf-dask run job.yaml --json",
        cwd=os.environ.get("SCREENING_DIR", "/srv/screening"),
        # A run that is triggered by hand or by an asset has no logical date, and so no `ds`.
        env={"RUN_DATE": "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"},
        append_env=True,
        # Each retry resumes from the checkpoint. After bad input, it fails again at once.
        retries=3,
        retry_delay=timedelta(minutes=5),
    )
